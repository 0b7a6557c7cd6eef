"""What every result promises, over random objectives, scales, dtypes and trees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.problems import Counted, status

N = 12
TREES = {
    "flat": lambda v: v,
    "nested": lambda v: {"a": v[:6].reshape(2, 3), "b": (v[6], [v[7:]])},
}


def objective(x, matrix, centre, weights, offset, scale):
    """A random mixture of convex, wavy and curved terms."""
    v = ravel_pytree(x)[0]
    r = matrix @ (v - centre)
    terms = r * r, r**4, jnp.sqrt(1 + r * r), 1 - jnp.cos(3 * r), (v - jnp.roll(v, 1) ** 2) ** 2
    return scale * (offset + sum(w * jnp.sum(t) for w, t in zip(weights, terms, strict=True)))


evaluate = jax.jit(jax.value_and_grad(objective))


def draw(seed, dtype):
    rng = np.random.default_rng(seed)
    matrix = (np.eye(N) + rng.normal(size=(N, N)) / 8) * 10 ** rng.uniform(-0.7, 0, N)
    weights = rng.uniform(size=5) * (rng.uniform(size=5) < 0.5) + [0.01, 0, 0, 0, 0]
    scale = 10 ** rng.uniform(-10, 10)
    args = matrix, rng.normal(size=N), weights, rng.choice([0, 0, -30, 1e4]), scale
    options = [
        {},
        {},
        {"gtol": scale * 10 ** rng.uniform(-9, -1)},
        {"gtol_rel": 10 ** rng.uniform(-9, -1)},
        {"max_evals": rng.integers(1, 10)},
        {"max_evals": rng.integers(1, 40)},
    ][seed % 6]
    x0 = rng.normal(size=N) * 10 ** rng.uniform(-2, 1)
    return x0.astype(dtype), tuple(np.asarray(v, dtype) for v in args), options


def sizes(dtype, args, value):
    """Rounding levels of f and of its gradient."""
    *_, offset, scale = args
    eps = np.finfo(dtype).eps
    return 100 * eps * (abs(value) + scale * (1 + abs(offset))), 100 * eps * scale


@pytest.mark.parametrize(
    ("dtype", "tree", "mode"),
    [
        (np.float64, "nested", {}),
        (np.float32, "flat", {}),
        (np.float64, "flat", {"memory": 0}),
        (np.float32, "nested", {"memory": 0}),
        (np.float64, "flat", {"rule": "sdycg", "norm": 2}),
        (np.float32, "flat", {"rule": "prp+", "memory": 3, "norm": 1}),
        (np.float64, "nested", {"memory": 0, "lower": -0.5, "upper": 0.75}),
        (np.float32, "flat", {"lower": -0.5, "upper": 0.75}),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_results_are_truthful(dtype, tree, mode):
    lower, upper = mode.get("lower", -np.inf), mode.get("upper", np.inf)
    flat = lambda x: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])

    def measure(x, args):
        value, g = jax.device_get(evaluate(x, *args))
        held = ((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0))
        return (
            value,
            g,
            np.linalg.norm(np.where(held, 0, g).astype(float), mode.get("norm", np.inf)),
        )

    for seed in range(60):
        print("seed", seed)
        x0, args, options = draw(seed, dtype)
        result = jaxcg.minimize(objective, TREES[tree](x0), args, history=True, **mode, **options)
        x, nit = flat(result.x), int(result.nit)
        value, g, norm = measure(x, args)
        f_noise, g_noise = sizes(dtype, args, value)
        assert np.all(np.isfinite(x) & (x >= lower) & (x <= upper))
        assert abs(result.fun - value) <= f_noise
        assert_allclose(flat(result.jac), g, rtol=0, atol=g_noise + 1e-5 * abs(g).max())

        values = np.asarray(result.history.fun)[: nit + 1]
        assert values[-1] == result.fun
        assert np.max(np.diff(values) / sizes(dtype, args, values[:-1])[0], initial=0) <= 1

        if result.success:
            start = measure(np.clip(x0, lower, upper), args)[2]
            asked = options.get("gtol", options.get("gtol_rel", np.inf) * start)
            assert result.gtol <= asked * (1 + 1e-5)
            assert result.grad_norm <= result.gtol * (1 + 1e-5)
            rounding = np.linalg.norm(np.full(N, g_noise / 10), mode.get("norm", np.inf))
            assert norm <= result.gtol * (1 + 1e-5) + rounding
            if asked == np.inf:  # the default may loosen, but only to rounding level
                assert norm <= 1e-5 * start + 100 * g_noise
        elif "max_evals" in options:
            assert status(result) == Status.MAX_EVALUATIONS
        else:
            assert options
            assert status(result) == Status.PRECISION_LIMIT
            assert norm <= 100 * g_noise


@pytest.mark.parametrize(
    ("dtype", "mode"),
    [
        (np.float32, {}),
        (np.float64, {"memory": 0}),
        (np.float64, {"rule": "hs", "line_search": "armijo", "lower": -0.5}),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_counters_equal_the_real_calls(dtype, mode):
    counted = Counted(objective)
    for seed in range(18):
        x0, args, options = draw(seed, dtype)
        result = jaxcg.minimize(counted, x0, args, maxiter=40, **mode, **options)
        points, gradients = counted.take()
        # A Hessian-vector product, which is taken at a point seen before, counts twice.
        repeats = len(points) - len({np.asarray(point).tobytes() for point in points})
        takes_none = "rule" in mode and bool(options.keys() & {"gtol", "gtol_rel"})
        assert result.nfev == len(points), seed
        assert 0 <= result.njev - gradients <= (0 if takes_none else repeats), seed
        assert max(result.nfev, result.njev) <= options.get("max_evals", np.inf)
