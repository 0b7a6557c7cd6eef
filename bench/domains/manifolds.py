"""Eigenvalue, Procrustes and spin problems, beside pymanopt's CG with the best of its rules."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from bench.store import Record
from examples import skyrmion

SIZES = 3_000, 1_000_000
_RULES = "HestenesStiefel", "PolakRibiere", "HagerZhang", "LiuStorey", "FletcherReeves"
_TOLERANCE = 1e-5  # of the starting gradient, in the 2-norm; pymanopt's search stalls not far below
_LONGEST = 10  # a peer is stopped after so many times our time,
_LEAST_SECONDS = 5  # but no sooner than this


class Problem(NamedTuple):
    fun: Callable[..., jax.Array]
    x0: np.ndarray
    args: tuple[Any, ...]
    manifold: str


def _energy(orbitals: jax.Array, potential: jax.Array) -> jax.Array:
    """Of orbitals on a periodic square grid, each a column."""
    grid = orbitals.reshape(*potential.shape, -1)
    kinetic = sum(jnp.sum((jnp.roll(grid, 1, axis) - grid) ** 2) for axis in (0, 1))
    return kinetic + jnp.sum(potential[..., None] * grid**2)


def _well(points: int, *, steep: bool) -> np.ndarray:
    """A steep one is as deep in grid units at any size. Otherwise the grid refines a fixed well."""
    line = np.linspace(-1, 1, round(points**0.5))
    return 20 * (line[:, None] ** 2 + 1.3 * line**2) * (1 if steep else (12 / len(line)) ** 2)


def eigenvector(size: int, random: np.random.Generator, *, steep: bool = False) -> Problem:
    potential = _well(size, steep=steep)
    x0 = random.random(potential.size)
    return Problem(_energy, x0 / np.linalg.norm(x0), (potential,), "sphere")


def orbitals(size: int, random: np.random.Generator, *, steep: bool = False) -> Problem:
    potential = _well(size // 6, steep=steep)
    x0 = np.linalg.qr(random.normal(size=(potential.size, 6)))[0]
    return Problem(_energy, x0, (potential,), "stiefel")


def steep_eigenvector(size: int, random: np.random.Generator) -> Problem:
    return eigenvector(size, random, steep=True)


def steep_orbitals(size: int, random: np.random.Generator) -> Problem:
    return orbitals(size, random, steep=True)


def procrustes(size: int, random: np.random.Generator) -> Problem:
    """The unbalanced problem, |AX - B|, for a tridiagonal A."""

    def apply(x: jax.Array, weights: jax.Array) -> jax.Array:
        return weights * x + 0.4 * (jnp.roll(x, 1, 0) + jnp.roll(x, -1, 0))

    x0, truth, noise = np.linalg.qr(random.normal(size=(3, size // 10, 10)))[0]
    weights = random.uniform(1, 5, (len(x0), 1))
    args = weights, np.asarray(apply(truth, weights)) + 0.1 * noise
    return Problem(lambda x, w, b: jnp.sum((apply(x, w) - b) ** 2), x0, args, "stiefel")


def spins(size: int, random: np.random.Generator) -> Problem:
    side = round((size / 3) ** 0.5)
    x0 = skyrmion.patch(side)
    x0 /= np.linalg.norm(x0, axis=-1, keepdims=True)
    return Problem(skyrmion.energy, x0, (skyrmion.WIDTH / side,), "sphere")


ALL = eigenvector, orbitals, steep_eigenvector, steep_orbitals, procrustes, spins


def _ours(problem: Problem) -> tuple[Record, float]:
    """And the tolerance. The first run compiles."""

    def solve(**options: Any) -> jaxcg.Result:
        return jaxcg.minimize(*problem[:3], manifold=problem.manifold, norm=2, **options)

    solve(gtol_rel=_TOLERANCE)
    started = time.perf_counter()
    result = jax.block_until_ready(solve(gtol_rel=_TOLERANCE))
    seconds = time.perf_counter() - started
    record = {"gradients": int(result.njev), "solved": bool(result.success), "seconds": seconds}
    return record | {"fun": float(result.fun)}, float(result.gtol)


def _pymanopt(problem: Problem, rule: str, gtol: float, seconds: float) -> Record:
    """It gets the same compiled value and gradient."""
    import pymanopt
    from pymanopt import manifolds

    shape, x0, gradients = problem.x0.shape, problem.x0, [0]
    columns = problem.manifold == "sphere" and len(shape) > 1  # its unit vectors are columns
    if columns:
        x0 = np.ascontiguousarray(x0.reshape(-1, shape[-1]).T)
    kind = manifolds.Stiefel if problem.manifold == "stiefel" else manifolds.Sphere
    manifold = (manifolds.Oblique if columns else kind)(*x0.shape)

    def fun(x: jax.Array, *args: Any) -> jax.Array:
        return problem.fun((x.T if columns else x).reshape(shape), *args)

    value, slope = jax.jit(fun), jax.jit(jax.grad(fun))
    jax.block_until_ready((value(x0, *problem.args), slope(x0, *problem.args)))

    @pymanopt.function.numpy(manifold)
    def cost(x: np.ndarray) -> float:
        return float(value(x, *problem.args))

    @pymanopt.function.numpy(manifold)
    def gradient(x: np.ndarray) -> np.ndarray:
        gradients[0] += 1
        return np.asarray(slope(x, *problem.args))

    limits = {"max_iterations": 10**6, "max_cost_evaluations": 10**7, "max_time": seconds}
    solver = pymanopt.optimizers.ConjugateGradient(
        beta_rule=rule, min_gradient_norm=gtol, min_step_size=1e-14, verbosity=0, **limits
    )
    found = solver.run(
        pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), initial_point=x0
    )
    return {
        "peer_gradients": gradients[0],
        "peer_solved": found.gradient_norm <= gtol,
        "peer_seconds": found.time,
        "peer_fun": found.cost,
    }


def _rank(run: Record) -> tuple[bool, int]:
    return not run["peer_solved"], run["peer_gradients"]


def measure(quick: bool) -> Iterator[Record]:
    """At the larger size pymanopt has the rule that did best at the smaller."""
    for make in ALL:
        rules: Sequence[str] = _RULES
        for size in (600,) if quick else SIZES:
            problem = make(size, np.random.default_rng(0))
            problem = problem._replace(args=jax.tree.map(jnp.asarray, problem.args))
            ours, gtol = _ours(problem)
            seconds = max(_LONGEST * ours["seconds"], _LEAST_SECONDS)
            runs = (_pymanopt(problem, rule, gtol, seconds) | {"rule": rule} for rule in rules)
            rules = [(best := min(runs, key=_rank))["rule"]]
            yield {"problem": make.__name__, "n": problem.x0.size, **ours, **best}
