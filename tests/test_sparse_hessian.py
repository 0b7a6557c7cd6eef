"""The sparse Hessian at one point: what is recognised, what is refused, and the factor's size."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pyamg  # noqa: F401  # A first cycle would import it, within the memory that is measured.
import pytest
from jax.flatten_util import ravel_pytree
from scipy import sparse
from scipy.sparse import csgraph, linalg

import jaxcg
from bench.sparse import problems
from jaxcg._precondition.learned.sparse import fill, inverse, layout, multigrid

RANDOM = np.random.default_rng(0)
N = 120
ORDER = RANDOM.permutation(N)
A, B = np.r_[np.c_[ORDER[:-1], ORDER[1:]], RANDOM.choice(N, (2, 40), replace=False).T].T
WEIGHT = 10 ** RANDOM.uniform(-1, 1, len(A))
TRIPLES = np.array([RANDOM.choice(N, 3, replace=False) for _ in range(200)])
NEIGHBOURS = (np.arange(N)[:, None] + RANDOM.integers(1, N, (N, 4))) % N
FREE = np.sort(ORDER[5:])
X = RANDOM.uniform(-0.3, 0.3, N)
POINTS = RANDOM.uniform(-0.3, 0.3, (N, 2))


def springs(u, a=A, b=B, weight=WEIGHT):
    return jnp.sum(weight * jnp.cosh(u[a] - u[b]))


def grounded(u, *args):
    return springs(u, *args) + 0.01 * jnp.sum(u**2)


def triangle(p):
    return jnp.sum(jnp.cosh(p[0] - 2 * p[1])) + (p[1, 0] - p[2, 1] + p[0, 1]) ** 2


@jax.custom_jvp
def soft(d):
    return jnp.sqrt(1 + d**2)


soft.defjvp(lambda x, t: (soft(*x), t[0] * x[0] / soft(*x)))


def with_leaves(p):
    return grounded(p["u"]) + jnp.sum(jnp.cosh(p["v"][A, 0] + p["v"][B, 1] - p["u"][B]))


FORMS = {
    "indexing": (grounded, X),
    "args": (grounded, X, (A, B, WEIGHT)),
    "lists": (lambda u: grounded(u), X.tolist()),
    "take": (lambda u: jnp.sum(jnp.cosh(jnp.take(u, A) - jnp.take(u, B))) + u[0] ** 2, X),
    "pairs": (lambda u: jnp.sum(jnp.diff(u[np.c_[A, B]]) ** 2) + jnp.sum(u[:3] ** 2), X),
    "vmap": (lambda p: jnp.sum(jax.vmap(triangle)(p[TRIPLES])) + jnp.sum(p**2), POINTS),
    "vmap of indices": (
        lambda p: jnp.sum(jax.vmap(lambda t: triangle(p[t]))(TRIPLES)) + jnp.sum(p**2),
        POINTS,
    ),
    "flat points": (
        lambda x: jnp.sum(jax.vmap(triangle)(x.reshape(-1, 2)[TRIPLES])) + x @ x,
        POINTS.ravel(),
    ),
    "elements last": (lambda p: jnp.sum(jnp.cosh(p[:, A] - p[::-1, B])) + jnp.sum(p**2), POINTS.T),
    "set": (lambda v: springs(jnp.ones(N, v.dtype).at[FREE].set(v)), X[FREE]),
    "concatenate": (lambda v: springs(jnp.concatenate([jnp.ones(5), v])), X[5:]),
    "scaled": (lambda u: grounded(u * np.linspace(0.1, 3, N)), X),
    "neighbours": (lambda u: jnp.sum(jnp.cosh(u[:, None] - u[NEIGHBOURS])) + u @ u, X),
    "jitted": (lambda u: jax.jit(springs)(u) + jax.checkpoint(grounded)(u), X),
    "custom derivative": (lambda u: jnp.sum(soft(u[A] - u[B])) + u @ u, X),
    "leaves": (lambda p: with_leaves(p) + jnp.sum(p["v"] ** 2), {"u": X, "v": POINTS}),
    "shared scalar": (lambda p: grounded(p[0]) + jnp.sum((p[0][A] - p[1]) ** 2), (X, 0.5)),
    "two kinds": (lambda u: grounded(u) + jnp.sum(jnp.sum(u[TRIPLES], 1) ** 2), X),
    "total": (lambda u: grounded(u) + (jnp.sum(u[A] * WEIGHT) - 1) ** 2, X),
    "scan": (
        lambda u: (
            jnp.sum(
                jax.lax.scan(lambda d, _: (d + 0.1 * d**3, None), u[A] - u[B], length=2)[0] ** 2
            )
            + u @ u
        ),
        X,
    ),
}


def spectrum(fun, x, args=(), precondition=None):
    """Of the preconditioner times the Hessian."""
    precondition = precondition or jaxcg.sparse_preconditioner(fun, x, args)
    flat, unravel = ravel_pytree(np.asarray(x) if isinstance(x, list) else x)
    hessian = jax.jit(jax.hessian(lambda v: fun(unravel(v), *args)))(flat)
    product = jax.vmap(lambda v: ravel_pytree(precondition(unravel(v), x))[0])(hessian)
    return np.sort(np.linalg.eigvals(product).real)


@pytest.mark.parametrize("form", FORMS)
def test_it_inverts_the_hessian_of_an_objective_as_people_write_it(form):
    np.testing.assert_allclose(spectrum(*FORMS[form]), 1, atol=1e-3)


@pytest.mark.parametrize("form", ["indexing", "vmap", "set", "leaves", "total"])
def test_it_inverts_the_hessian_in_float32(form):
    fun, x = FORMS[form]
    single = jax.tree.map(np.float32, x)
    precondition = jaxcg.sparse_preconditioner(fun, single)
    assert jax.tree.leaves(precondition(single, single))[0].dtype == np.float32
    np.testing.assert_allclose(spectrum(fun, single, precondition=precondition), 1, atol=0.03)


def test_a_flat_direction_leaves_the_others_exact():
    values = spectrum(springs, X)
    np.testing.assert_allclose(values[1:], 1, atol=1e-3)


def test_a_flat_direction_is_not_magnified():
    precondition = jaxcg.sparse_preconditioner(springs, X)
    assert abs(precondition(np.ones(N), X)).max() < N * N / WEIGHT.min()


def test_a_direction_that_only_a_global_term_curves_costs_one_eigenvalue():
    values = spectrum(lambda u: springs(u) + 50 * jnp.mean(u) ** 2, X)
    assert values[0] > 0.01
    np.testing.assert_allclose(values[1:], 1, atol=1e-6)


def test_unrelated_terms_of_equal_number_are_not_coupled(monkeypatch):
    patterns, order = [], fill.nested_dissection
    monkeypatch.setattr(fill, "nested_dissection", lambda p: order(patterns.append(p) or p))
    jaxcg.sparse_preconditioner(lambda u: grounded(u) + springs(u, A[::-1], B[::-1]), X)
    assert patterns[0].nnz == np.count_nonzero(jax.hessian(grounded)(X))


def test_an_indefinite_hessian_gives_a_positive_preconditioner():
    def wells(u):
        return jnp.sum(jnp.cos(9 * (u[A] - u[B]))) + 0.1 * u @ u

    assert np.linalg.eigvalsh(jax.hessian(wells)(X))[0] < -100
    precondition = jaxcg.sparse_preconditioner(wells, X)
    matrix = jax.vmap(lambda v: precondition(v, X))(np.eye(N))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10)
    assert np.linalg.eigvalsh(matrix)[0] > 0


@pytest.mark.parametrize(("name", "spread"), [("heat_3d", 15), ("solid", 15)])
def test_multigrid_takes_over_where_the_factor_is_too_dear(name, spread, monkeypatch):
    """A solid's spread is in the hundreds if the coarse levels lack its rotations."""
    monkeypatch.setattr(inverse, "_FLOPS_FOR_ENTRY", 0)
    monkeypatch.setattr(multigrid, "_COARSEST", 20)
    values = spectrum(*problems.BY_NAME[name](900))
    values = values[values > 1e-9]  # The held nodes have no curvature.
    assert 1.1 < values[-1] / values[0] < spread


NODES = np.arange(20_000).reshape(100, -1)
GRID = np.hstack([(lines[1:].ravel(), lines[:-1].ravel()) for lines in (NODES, NODES.T)])
FAR_EDGES = {
    "hub": np.array([NODES.ravel()[1:], 0 * NODES.ravel()[1:]]),
    "shortcuts": np.random.default_rng(0).integers(NODES.size, size=(2, NODES.size // 4)),
}


def cycle_on(edges, components):
    """The graph's Laplacian, its cycle, and the peak bytes for an entry while that was made."""
    weights = 10 ** np.random.default_rng(0).uniform(-1, 1, edges.shape[1])
    graph = sparse.coo_array((weights, tuple(edges)), (NODES.size, NODES.size))
    laplacian = csgraph.laplacian(graph + graph.T) + 1e-3 * sparse.eye_array(NODES.size)
    matrix = sparse.kron(laplacian, np.eye(components) + 0.5, format="csr")
    tracemalloc.start()
    try:
        cycle = multigrid.cycle(matrix, np.tile(np.arange(components), NODES.size), 1e-16)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    return matrix, linalg.LinearOperator(matrix.shape, cycle), peak / matrix.nnz


@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.parametrize("kind", FAR_EDGES)
def test_far_edges_do_not_fill_the_coarse_levels(kind, components):
    *_, usual = cycle_on(GRID, components)
    matrix, cycle, peak = cycle_on(np.c_[GRID, FAR_EDGES[kind]], components)
    assert peak < 1.5 * usual
    assert linalg.cg(matrix, np.cos(np.arange(matrix.shape[0])), maxiter=40, M=cycle)[1] == 0


@pytest.mark.parametrize("components", [1, 2])
def test_multigrid_declines_a_random_graph(components):
    edges = np.random.default_rng(0).integers(NODES.size, size=(2, 6 * NODES.size))
    with pytest.raises(layout.DeclinedError, match="coupled too widely"):
        cycle_on(edges, components)


MATRIX = RANDOM.normal(size=(N, N))


@pytest.mark.parametrize(
    ("fun", "x", "cause"),
    [
        (lambda u: springs(MATRIX @ u), X, "densely"),
        (lambda u: jnp.sum(jax.ops.segment_sum(jnp.sin(u[A] - u[B]), A, N) ** 2), X, "couple more"),
        (lambda u: jnp.sum(jnp.abs(u[A] - u[B]) ** 2), X + 1j, "must be real"),
        (lambda u: -grounded(u), X, "no positive curvature"),
    ],
)
def test_what_has_no_sparse_hessian_is_refused_with_its_cause(fun, x, cause):
    with pytest.raises(ValueError, match=cause):
        jaxcg.sparse_preconditioner(fun, x)


@pytest.mark.parametrize("module", [layout, inverse])
def test_the_budget_is_checked_before_the_factor_is_made(module, monkeypatch):
    monkeypatch.setattr(module, "MOST_BYTES", 1e4)
    monkeypatch.setattr(sparse.linalg, "splu", lambda *_, **__: pytest.fail("It factored."))
    with pytest.raises(ValueError, match=r"needs? over"):
        jaxcg.sparse_preconditioner(grounded, X)


def test_it_cannot_be_built_under_jit():
    with pytest.raises(TypeError, match="Build it outside"):
        jax.jit(lambda x: jaxcg.sparse_preconditioner(grounded, x)(x, x))(X)


@pytest.mark.parametrize("seed", range(12))
def test_the_fill_is_counted_exactly(seed):
    random = np.random.default_rng(seed)
    n = int(random.integers(1, 80))
    links = np.triu(random.random((n, n)) < random.uniform(0, 4 / n), 1)
    matrix = (n + 1) * np.eye(n) - links - links.T  # Nothing cancels in the factor of an M-matrix.
    pattern = sparse.csr_array(matrix != 0)
    order = fill.nested_dissection(pattern)
    counts = (np.linalg.cholesky(matrix[order][:, order]) != 0).sum(0)
    assert sorted(order) == list(range(n))
    assert fill.size_of_factor(pattern, order) == (counts.sum(), counts @ counts)
