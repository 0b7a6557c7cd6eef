"""Whole solves that learn the sparse Hessian, or are given it."""

import gc
import logging
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import sparse
from scipy.sparse import linalg

import jaxcg
from bench.sparse import problems
from jaxcg._base import xla
from jaxcg._base.xla import nanoseconds
from jaxcg._precondition.learned.sparse import callback, inverse

RANDOM = np.random.default_rng(0)
CELLS = problems.mesh(2000, (20, 1)).cells
A, B = np.unique(np.sort(np.r_[CELLS[:, :2], CELLS[:, 1:]]), axis=0).T
N = CELLS.max() + 1
WEIGHT = 10 ** RANDOM.uniform(-1, 2, len(A))
TRUE = RANDOM.uniform(0.5, 1, N)
X0, ARGS = np.zeros(N), (A, B, WEIGHT, TRUE)
FEW = 400  # gradients, of which 220 may come before it repays; the lean solver takes thousands


def floating(u, a, b, weight, true):
    error = u - true
    return jnp.sum(weight * (jnp.cosh(error[a] - error[b]) - 1))


def network(u, a, b, weight, true):
    return floating(u, a, b, weight, true) + (u[0] - true[0]) ** 2


def assert_solved(result, atol=1e-6, most=FEW):
    assert result.success and result.method.endswith("sparse") and result.njev < most
    np.testing.assert_allclose(result.x, TRUE, atol=atol)


@pytest.fixture(scope="module", autouse=True)
def _at_the_speed_of_a_cpu():
    """A GPU would put off the factor of so small a mesh, which is what these tests are about."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(xla, "nanoseconds", float)
        yield


@pytest.fixture(scope="module")
def whole():
    return jaxcg.minimize(network, X0, ARGS)


@pytest.fixture(scope="module")
def given():
    return jaxcg.sparse_preconditioner(network, X0, ARGS)


def test_the_default_learns_it_and_checks_its_stop_with_it(whole):
    assert_solved(whole)
    lean = jaxcg.minimize(network, X0, ARGS, preconditioner=False, memory=0, max_evals=5 * FEW)
    assert not lean.success


def test_a_named_rule_learns_it():
    assert_solved(jaxcg.minimize(network, X0, ARGS, rule="sdycg", preconditioner="auto"))


def test_float32():
    with jax.enable_x64(False):
        assert_solved(jaxcg.minimize(network, X0, ARGS), atol=1e-2, most=2 * FEW)


@pytest.mark.parametrize("flops", [inverse._FLOPS_FOR_ENTRY, 0], ids=["factor", "multigrid"])
@pytest.mark.parametrize("copies", [1, 3])
def test_x_does_not_drift_where_nothing_is_held(copies, flops, monkeypatch):
    """The load is balanced only to rounding, so f does fall along the flat directions."""
    monkeypatch.setattr(inverse, "_FLOPS_FOR_ENTRY", flops)
    load = 0.1 * (TRUE - TRUE.mean())

    def loaded(u):
        return sum(floating(part, *ARGS) + load @ part for part in jnp.split(u, copies))

    result = jaxcg.minimize(loaded, np.tile(X0, copies))
    assert result.success and in_use(result) and result.njev < (FEW if flops else 4 * FEW)
    assert result.grad_norm < 1e-7 and abs(result.x).max() < 2


def test_a_global_term():
    def centred(u, *args):
        return floating(u, *args) + 1e3 * (jnp.mean(u) - TRUE.mean()) ** 2

    assert_solved(jaxcg.minimize(centred, X0, ARGS))


def test_bounds():
    incidence = sparse.eye_array(N).tocsr()[A] - sparse.eye_array(N).tocsr()[B]
    matrix = incidence.T @ sparse.diags_array(WEIGHT) @ incidence + 1e-4 * sparse.eye_array(N)

    def loaded(u):
        return (jnp.sum(WEIGHT * (u[A] - u[B]) ** 2) + 1e-4 * u @ u) / 2 + 1e-3 * jnp.sum(u)

    lower = np.where(np.arange(N) < 12, -TRUE, -np.inf)
    result = jaxcg.minimize(loaded, X0, lower=lower)
    assert result.success and result.method.endswith("sparse") and result.njev < 2 * FEW
    free = np.asarray(result.x > lower)
    load = -1e-3 - matrix[free][:, ~free] @ lower[~free]
    assert (matrix @ result.x + 1e-3)[~free].min() > 0
    np.testing.assert_allclose(result.x[free], linalg.spsolve(matrix[free][:, free], load), 1e-5)


def test_carried_indices():
    def listed(u, edges):
        return network(u, *edges, WEIGHT, TRUE), edges

    assert_solved(jaxcg.minimize(listed, X0, carry=(A, B)))


def test_a_gradient_that_is_given_and_an_auxiliary_output():
    assert_solved(jaxcg.minimize(jax.value_and_grad(network), X0, ARGS, jac=True))
    assert_solved(jaxcg.minimize(lambda *a: (network(*a), a[0][0]), X0, ARGS, has_aux=True))


def test_multigrid(monkeypatch):
    monkeypatch.setattr(inverse, "_FLOPS_FOR_ENTRY", 0)
    assert_solved(jaxcg.minimize(network, X0, ARGS), atol=1e-5, most=3 * FEW)


def in_use(result):
    return result.method.endswith("sparse")


def test_a_checkpoint_resumes_to_the_same_answer(whole, tmp_path):
    first = jaxcg.minimize(network, X0, ARGS, checkpoint=tmp_path, maxiter=whole.nit - 2)
    assert in_use(first) and not first.success
    resumed = jaxcg.minimize(network, X0, ARGS, checkpoint=tmp_path)
    assert_solved(resumed)
    assert resumed.njev == whole.njev and (resumed.x == whole.x).all()


def test_a_state_is_continued_with_and_without_jit(whole):
    first = jaxcg.minimize(network, X0, ARGS, maxiter=whole.nit - 2)
    assert in_use(first)
    resumed = jaxcg.minimize(network, first.x, ARGS, state=first.state)
    assert_solved(resumed)
    assert resumed.njev == whole.njev and (resumed.x == whole.x).all()
    first = jaxcg.minimize(network, X0, ARGS, callback=in_use)

    def traced(x, state):
        return jaxcg.minimize(network, x, ARGS, state=state, maxiter=5)

    assert "callback" not in str(jax.make_jaxpr(traced)(first.x, first.state))
    later = jax.jit(traced)(first.x, first.state)
    assert later.fun < first.fun
    assert_solved(jaxcg.minimize(network, later.x, ARGS, state=later.state), most=3 * FEW)


def test_a_state_is_continued_on_other_edges():
    first = jaxcg.minimize(network, X0, ARGS, callback=in_use)
    order = RANDOM.permutation(N)
    other = order[A], order[B], WEIGHT, TRUE
    assert_solved(jaxcg.minimize(network, first.x, other, state=first.state), most=2 * FEW)


def test_a_failing_factor_is_declined_and_the_run_goes_on(monkeypatch, caplog):
    calls = []

    def exhausted(*args, **keywords):
        calls.append(args)
        raise MemoryError

    monkeypatch.setattr(linalg, "splu", exhausted)
    with caplog.at_level(logging.INFO, "jaxcg"):
        result = jaxcg.minimize(network, X0, ARGS, maxiter=30_000)
    assert result.success and not in_use(result) and len(calls) == 1
    assert "MemoryError" in caplog.text
    np.testing.assert_allclose(result.x, TRUE, atol=1e-4)


@pytest.mark.parametrize("on_cpu", [True, False])
def test_a_factor_that_repays_a_cpu_may_not_repay_a_gpu(on_cpu, monkeypatch):
    monkeypatch.setattr(xla, "nanoseconds", nanoseconds)
    monkeypatch.setattr(xla, "is_cpu", lambda: on_cpu)
    objective, task = problems.load("film", 10_000)
    # Programs are kept by the objective's trace, so each case has its own.
    fun = objective.value if on_cpu else lambda *inputs: objective.value(*inputs) + 0.0
    result = jaxcg.minimize(fun, task.x0, task.args, gtol=task.gtol)
    assert result.success and in_use(result) == on_cpu


def test_terms_that_couple_the_elements_do_no_harm():
    def embedded(u):
        error = u - TRUE
        density = jax.ops.segment_sum(WEIGHT * (error[A] - error[B]) ** 2, A, N)
        return network(u, *ARGS) + jnp.sum(density**2)

    result = jaxcg.minimize(embedded, X0)
    assert result.success
    np.testing.assert_allclose(result.x, TRUE, atol=1e-4)


def test_the_solution_is_differentiated(given):
    def total(true):
        return jnp.sum(jaxcg.minimize(network, X0, (A, B, WEIGHT, true), preconditioner=given).x)

    np.testing.assert_allclose(jax.grad(total)(TRUE), 1, atol=1e-5)


def test_one_that_is_given_serves_a_named_rule_under_jit_and_vmap(given):
    def solve(x):
        return jaxcg.minimize(network, x, ARGS, rule="sdycg", gtol=1e-9, preconditioner=given)

    results = jax.jit(jax.vmap(solve))(np.stack([X0, X0 + 1]))
    assert results.success.all() and results.njev.max() < 60
    np.testing.assert_allclose(results.x, np.stack([TRUE, TRUE]), atol=1e-6)


@pytest.mark.parametrize(("memory", "reads_x"), [(None, False), (None, True), (3, True)])
def test_one_that_is_given_serves_the_optimizer(given, memory, reads_x):
    varying = (lambda g, x: given(g, x) * (1 + jnp.mean(x) ** 2)) if reads_x else given
    optimizer, fun = (
        jaxcg.optimizer(preconditioner=varying, memory=memory),
        lambda u: network(u, *ARGS),
    )

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(fun)(x)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    x, state = X0, optimizer.init(X0)
    for _ in range(20):
        x, state = step(x, state)
    np.testing.assert_allclose(x, TRUE, atol=1e-6)


def test_a_factor_lives_as_long_as_the_callers_programs_and_no_longer(large_pass):
    def alive():
        gc.collect()
        return len(callback._inverses)

    before, held = alive(), [jaxcg.sparse_preconditioner(network, X0, ARGS)]

    def solve(x):
        return jaxcg.minimize(network, x, ARGS, gtol=1e-9, preconditioner=held[0]).njev

    assert solve(X0) < 60
    held[0] = jaxcg.sparse_preconditioner(network, X0, ARGS)
    assert alive() == before + 1
    jitted = jax.jit(solve)
    jitted(X0)
    held.clear()
    assert alive() == before + 1 and jitted(X0) < 60


def test_a_result_holds_no_factor(whole):
    gc.collect()
    assert int(whole.state.learned["elements"].ticket) not in callback._inverses


def test_a_traced_solve_calls_nothing_back():
    assert "callback" not in str(jax.make_jaxpr(lambda x: jaxcg.minimize(network, x, ARGS).x)(X0))


def run(code):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_an_easy_problem_imports_none_of_it():
    code = """
import sys, jax.numpy as jnp, jaxcg
i = jnp.arange(500)
f = lambda x: jnp.sum(jnp.cosh(x - 1) + 0.1 * (x - x[i[::-1]]) ** 2)
assert jaxcg.minimize(f, 0.0 * i).success
print([name for name in ("pyamg", "pymetis", "scipy.sparse") if name in sys.modules])
"""
    assert run(code) == "[]"


@pytest.mark.parametrize("route", [callback._in_place, callback._copied])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_either_route_to_the_host_keeps_the_precision(route, dtype):
    class Third:
        def solve(self, v):
            return v / 3

    third, v = Third(), np.linspace(1, 2, 14, dtype=dtype).reshape(2, 7)
    with jax.default_device("cpu" if route is callback._in_place else None):
        solved = jax.jit(jax.vmap(route, (None, 0)))(callback.ticket_for(third), v)
    assert solved.dtype == dtype
    np.testing.assert_allclose(solved, v / 3, rtol=np.finfo(dtype).eps)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_the_callback_needs_no_second_core_and_no_global_setting():
    code = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, jaxcg
from bench.sparse import problems
with jax.enable_x64(True):
    result = jaxcg.minimize(*problems.film(40_000))
print(result.success, result.method.split()[-1])
"""
    assert run(code) == "True sparse"
