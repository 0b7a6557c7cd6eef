"""Each problem is made for about `n` unknowns. Nodes are numbered at random, so no band shows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import Delaunay, KDTree

from bench.peers import Objective, Task

_REDUCTION = 1e-6  # of the gradient's max norm, as on the hard set
_MAX_GRADIENTS = 50_000


class Problem(NamedTuple):
    fun: Callable[..., jax.Array]
    x0: np.ndarray
    args: tuple[np.ndarray, ...]


class Mesh(NamedTuple):
    points: np.ndarray
    cells: np.ndarray
    inverse: np.ndarray  # of each cell's matrix of edges
    volume: np.ndarray


def mesh(nodes: float, box: Sequence[float]) -> Mesh:
    """Simplices on a jittered lattice, less the slivers."""
    random, sides = np.random.default_rng(0), np.array(box, float)
    h = (sides.prod() / nodes) ** (1 / len(box))
    lines = (np.linspace(0, side, max(round(side / h), 2)) for side in sides)
    points = np.stack(np.meshgrid(*lines), -1).reshape(-1, len(box))
    points += h * random.uniform(-0.25, 0.25, points.shape) * ((points > 0) & (points < sides))
    points = random.permutation(points)
    cells = Delaunay(points).simplices
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    volume = abs(np.linalg.det(edges))
    good = volume > 0.02 * np.median(volume)
    return Mesh(points, cells[good], np.linalg.inv(edges[good]), volume[good])


def slopes(u: jax.Array, cells: Any, inverse: Any) -> jax.Array:
    """In each cell, the derivative of each component (last axis) along each direction."""
    return jnp.sum(inverse[..., None] * (u[cells[:, 1:]] - u[cells[:, :1]])[:, None], 2)


def film(n: int) -> Problem:
    """A minimal surface on a wavy rim."""

    def area(u: Any, cells: Any, inverse: Any, volume: Any, rim: Any, height: Any) -> jax.Array:
        tilt = slopes(jnp.where(rim, height, u)[:, None], cells, inverse)
        return jnp.sum(volume * jnp.sqrt(1 + jnp.sum(tilt**2, (1, 2))))

    p, *cells = mesh(n, (1, 1))
    height = 0.3 * np.sin(6 * p[:, 0]) * np.cos(3 * p[:, 1])
    return Problem(area, 0.8 * height, (*cells, ((p == 0) | (p == 1)).any(1), height))


def heat_3d(n: int) -> Problem:
    """A radiating bar, whose conductivity jumps a hundredfold."""

    def energy(u: Any, cells: Any, inverse: Any, weight: Any, cold: Any) -> jax.Array:
        flux = slopes(jnp.where(cold, 0, u)[:, None], cells, inverse)
        return jnp.sum(weight * jnp.sum(flux**2, (1, 2))) + jnp.mean(u**4 - 30 * u)

    p, cells, inverse, volume = mesh(n, (4, 1, 1))
    weight = volume * np.where(np.sin(7 * p[cells[:, 0]]).prod(1) > 0, 100.0, 1.0)
    return Problem(energy, np.zeros(len(p)), (cells, inverse, weight, p[:, 0] == 0))


def _cantilever(n: int, box: Sequence[float], load: float) -> Problem:
    def energy(u: Any, cells: Any, inverse: Any, volume: Any, wall: Any) -> jax.Array:
        u = jnp.where(wall, 0, u)
        deformation = slopes(u, cells, inverse) + np.eye(len(box))
        log_j = jnp.log(jnp.linalg.det(deformation))
        density = (jnp.sum(deformation**2, (1, 2)) - len(box)) / 2 - log_j + 2 * log_j**2
        return jnp.sum(volume * density) + load * jnp.mean(u[:, 1])

    p, *cells = mesh(n / len(box), box)
    return Problem(energy, 0 * p, (*cells, p[:, :1] == 0))


def beam(n: int) -> Problem:
    """A slender neo-Hookean cantilever in the plane."""
    return _cantilever(n, (10, 1), 5e-3)


def solid(n: int) -> Problem:
    """A neo-Hookean block of tetrahedra, which sags by about its thickness."""
    return _cantilever(n, (4, 1, 1), 0.2)


def _relative(x: Any, i: Any, j: Any) -> jax.Array:
    d, c, s = x[j] - x[i], jnp.cos(x[i, 2]), jnp.sin(x[i, 2])
    return jnp.stack([c * d[:, 0] + s * d[:, 1], c * d[:, 1] - s * d[:, 0], d[:, 2]], 1)


def poses(n: int) -> Problem:
    """A robot's walk in the plane, with odometry and loop closures. It starts from the odometry."""
    sigma = np.array([0.05, 0.05, 0.005])

    def misfit(x: Any, i: Any, j: Any, seen: Any, first: Any) -> jax.Array:
        return jnp.sum(((_relative(x, i, j) - seen) / sigma) ** 2) + 1e3 * jnp.sum(
            (x[0] - first) ** 2
        )

    random, count = np.random.default_rng(1), n // 3
    angle = np.cumsum(random.choice([0, 0, 0, 0, np.pi / 2, -np.pi / 2], count))
    true = np.c_[np.cumsum(np.cos(angle)), np.cumsum(np.sin(angle)), angle]
    near = random.permutation(KDTree(true[:, :2]).query_pairs(0.1, output_type="ndarray"))
    i, j = np.r_[np.c_[np.arange(count - 1), np.arange(1, count)], near[: count // 2]].T
    seen = np.asarray(_relative(true, i, j)) + sigma * random.normal(size=(len(i), 3))
    turn = true[0, 2] + np.r_[0, np.cumsum(seen[: count - 1, 2])]
    moves = (seen[: count - 1, 0] + 1j * seen[: count - 1, 1]) * np.exp(1j * turn[:-1])
    place = true[0, 0] + 1j * true[0, 1] + np.r_[0, np.cumsum(moves)]
    return Problem(misfit, np.c_[place.real, place.imag, turn], (i, j, seen, true[0]))


def labels(n: int) -> Problem:
    """Twenty labels spread over a nearest-neighbour graph, with a robust penalty."""

    def penalty(u: Any, j: Any, weight: Any, known: Any) -> jax.Array:
        rough = weight * jnp.sqrt(1e-2 + (u[:, None] - u[j]) ** 2)
        return jnp.sum(rough) + jnp.sum((u[: len(known)] - known) ** 2)

    random = np.random.default_rng(2)
    t = random.uniform(1.5, 4.5, n) * np.pi
    points = np.c_[t * np.cos(t), t * np.sin(t), random.uniform(0, 20, n)]
    distance, j = (a[:, 1:] for a in KDTree(points).query(points, 7))
    weight = np.exp(-((distance / distance.mean()) ** 2))
    return Problem(penalty, np.zeros(n), (j, weight, np.sin(t[:20])))


def truss(n: int) -> Problem:
    """A thin slab of Morse bonds of uneven length. Nothing is held, so six directions are flat."""

    def energy(x: Any, i: Any, j: Any, rest: Any) -> jax.Array:
        return jnp.sum((1 - jnp.exp(rest - jnp.linalg.norm(x[i] - x[j], axis=1))) ** 2)

    p, random = mesh(n / 3, (12, 6, 1)).points, np.random.default_rng(3)
    p = p / np.median(KDTree(p).query(p, 2)[0][:, 1])
    i, j = KDTree(p).query_pairs(2.0, output_type="ndarray").T
    rest = np.linalg.norm(p[i] - p[j], axis=1) * (1 + 0.01 * random.normal(size=i.size))
    return Problem(energy, p, (i, j, rest))


def parameterisation(n: int) -> Problem:
    """A hilly surface laid flat by the symmetric Dirichlet energy, with a free boundary."""

    def distortion(uv: Any, cells: Any, inverse: Any, area: Any) -> jax.Array:
        jacobian = slopes(uv, cells, inverse)
        det = jnp.linalg.det(jacobian)
        # A flipped triangle has no finite energy.
        return jnp.sum(area * jnp.sum(jacobian**2, (1, 2)) * (1 + jnp.exp(-2 * jnp.log(det))))

    p, cells, *_ = mesh(n / 2, (1, 1))
    surface = np.c_[p, 0.25 * np.sin(5 * p[:, 0]) * np.sin(4 * p[:, 1])]
    edges, shadow = (v[cells[:, 1:]] - v[cells[:, :1]] for v in (surface, p))
    rest = np.linalg.cholesky(edges @ edges.mT)
    rest[:, :, 1] *= np.sign(np.linalg.det(shadow))[:, None]
    return Problem(distortion, p, (cells, np.linalg.inv(rest), abs(np.linalg.det(rest))))


def _project(camera: Any, point: Any) -> jax.Array:
    """A camera is a Cayley rotation and a position."""
    w, v = camera[:3], point - camera[3:]
    v = v + 2 * jnp.cross(w, jnp.cross(w, v) + v) / (1 + w @ w)
    return 500 * v[:2] / v[2]


def bundle(n: int) -> Problem:
    """Bundle adjustment along a street: each point is seen by five cameras, with a robust loss."""
    random, count = np.random.default_rng(4), max(n // 300, 8)

    def misfit(x: Any, camera: Any, point: Any, seen: Any) -> jax.Array:
        cameras, points = x[: 6 * count].reshape(-1, 6), x[6 * count :].reshape(-1, 3)
        errors = jax.vmap(_project)(cameras[camera], points[point]) - seen
        return jnp.sum(jnp.sqrt(4 + jnp.sum(errors**2, 1)))

    cameras = np.c_[
        random.normal(0, 0.05, (count, 3)), np.arange(count), random.normal(0, 0.2, (count, 2))
    ]
    points = random.uniform([2, -2, 4], [count - 3, 2, 10], (n // 3 - 2 * count, 3))
    point = np.repeat(np.arange(len(points)), 5)
    camera = (np.rint(points[:, :1]).astype(int) + np.arange(-2, 3)).ravel()
    seen = np.asarray(jax.vmap(_project)(cameras[camera], points[point]))
    start = np.r_[
        (cameras + random.normal(0, 0.003, cameras.shape)).ravel(),
        (points + random.normal(0, 0.05, points.shape)).ravel(),
    ]
    return Problem(misfit, start, (camera, point, seen + random.normal(0, 0.5, seen.shape)))


def network(n: int) -> Problem:
    """Pressures in a planar network of nonlinear pipes, whose conductances span six decades."""

    def content(p: Any, i: Any, j: Any, conductance: Any, demand: Any) -> jax.Array:
        return jnp.sum(conductance * (1 + (p[i] - p[j]) ** 2) ** 0.75) + p[0] ** 2 - demand @ p

    cells, random = mesh(n, (1, 1)).cells, np.random.default_rng(5)
    i, j = np.unique(np.sort(np.r_[cells[:, :2], cells[:, 1:], cells[:, ::2]]), axis=0).T
    demand = random.normal(size=cells.max() + 1)
    conductance = 10 ** random.uniform(-3, 3, len(i))
    return Problem(content, 0 * demand, (i, j, conductance, 0.1 * (demand - demand.mean())))


_TUNED_ON = film, heat_3d, beam, poses, labels, truss, solid
HELD_OUT = "parameterisation", "bundle", "network"
BY_NAME = {make.__name__: make for make in (*_TUNED_ON, parameterisation, bundle, network)}


def load(name: str, n: int) -> tuple[Objective, Task]:
    problem = BY_NAME[name](n)
    objective, (x0, args) = Objective(problem.fun), jax.device_put(problem[1:])
    gtol = _REDUCTION * float(abs(objective.gradient(x0, *args)).max())
    return objective, Task(x0, args, gtol, _MAX_GRADIENTS)
