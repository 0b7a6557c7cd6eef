"""Programs written for optax.lbfgs, each run with it and with jaxcg.optimizer."""

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose

import jaxcg
from tests.problems import LEAN

WEIGHTS, X0 = np.arange(1.0, 4), jnp.zeros(3, float)
OPTIMIZERS = {"ours": jaxcg.optimizer, "lbfgs": optax.lbfgs}
UNSEARCHED = {
    "ours": jaxcg.optimizer(learning_rate=0.1),
    "lbfgs": optax.lbfgs(learning_rate=0.1, linesearch=None),
}
both = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=list(OPTIMIZERS))


def loss(x, target=1.0):
    return jnp.sum(WEIGHTS * jnp.cosh(x - target))


def fit(opt, steps=80, after=lambda x: x, **extra):
    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss, **extra)
        return (after(optax.apply_updates(x, updates)), state), None

    return jax.lax.scan(step, (X0, opt.init(X0)), length=steps)[0][0]


def decayed(rate):
    return scipy.optimize.fsolve(lambda x: WEIGHTS * np.sinh(x - 1) + rate * x, np.ones(3))


def decay(rate):
    return optax.stateless(lambda g, x: g + rate * x)


@pytest.mark.parametrize(
    "make",
    [jaxcg.optimizer, lambda: jaxcg.optimizer(**LEAN), lambda: jaxcg.optimizer("hz")],
    ids=["auto", "lean", "named"],
)
def test_weight_decay_moves_the_minimum(make):
    run = jax.jit(lambda rate: fit(optax.chain(decay(rate), make())))
    for rate in (0.5, 1e-3, 30.0, np.array([0, 2.0, 0.1])):
        assert_allclose(run(rate * np.ones(3)), decayed(rate), atol=1e-5)


@both
@pytest.mark.parametrize(
    ("before", "after", "answer", "error"),
    [
        (optax.add_decayed_weights(0.5), optax.identity(), decayed(0.5), 0.05),
        (optax.chain(optax.zero_nans(), optax.clip(0.5)), optax.scale(0.5), 1, 1e-6),
        (optax.scale(20.0), optax.clip_by_global_norm(0.1), 1, 1e-6),
    ],
    ids=["decay", "clipped, then halved", "scaled, then clipped"],
)
def test_transformations_before_and_after(make, before, after, answer, error):
    assert_allclose(fit(optax.chain(before, make(), after)), answer, atol=error)


@both
def test_a_train_state_is_saved_and_goes_on(make):
    @jax.jit
    def step(state):
        def value_fn(params):
            return loss(params["w"])

        value, grad = optax.value_and_grad_from_state(value_fn)(state.params, state=state.opt_state)
        extra = {"value": value, "grad": grad, "value_fn": value_fn}
        updates, new = state.tx.update(grad, state.opt_state, state.params, **extra)
        return state.replace(params=optax.apply_updates(state.params, updates), opt_state=new)

    blank = TrainState.create(apply_fn=None, params={"w": X0}, tx=make())
    state = step(step(blank))
    read = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state))
    for _ in range(15):
        state, read = step(state), step(read)
    assert_allclose(read.params["w"], state.params["w"], rtol=1e-12)
    assert_allclose(read.params["w"], 1, atol=1e-6)


@pytest.mark.parametrize("size", [3, 5000])
@pytest.mark.parametrize(
    "opt", [jaxcg.optimizer(), jaxcg.optimizer(learning_rate=0.1), jaxcg.scale_by_cg()]
)
def test_every_state_survives_flax_serialisation(opt, size):
    blank = opt.init({"w": jnp.zeros(size)})
    state = jax.tree.map(np.ones_like, blank)
    read = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state))
    jax.tree.map(np.testing.assert_array_equal, read, state)


def test_apply_gradients_needs_a_learning_rate():
    state = TrainState.create(
        apply_fn=None, params={"w": X0}, tx=jaxcg.optimizer(learning_rate=0.2)
    )
    step = jax.jit(lambda s: s.apply_gradients(grads=jax.grad(lambda p: loss(p["w"]))(s.params)))
    for _ in range(100):
        state = step(state)
    assert_allclose(state.params["w"], 1, atol=1e-5)


@pytest.mark.parametrize("opt", UNSEARCHED.values(), ids=list(UNSEARCHED))
def test_numpyros_wrapper(opt):
    """It passes no value_fn, so neither optimizer can search."""
    from numpyro import distributions, infer, optim, sample

    seen = np.array([0.5, 2.0, 3.5, 4.0])

    def model():
        centre = sample("centre", distributions.Normal(0, 1))
        sample("seen", distributions.Normal(centre, 1), obs=seen)

    guide = infer.autoguide.AutoDelta(model)
    svi = infer.SVI(model, guide, optim.optax_to_numpyro(opt), infer.Trace_ELBO())
    found = svi.run(jax.random.key(0), 200, progress_bar=False)
    assert_allclose(found.params["centre_auto_loc"], seen.sum() / 5, atol=1e-6)


def test_a_keyword_that_value_fn_lacks_is_named():
    with pytest.warns(UserWarning, match="takes no targets.*x, target") as caught:
        jax.eval_shape(lambda: fit(jaxcg.optimizer("hz"), targets=3.0))
    assert caught[0].filename == __file__
