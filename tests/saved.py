"""Programs whose saves under release 0.2.0 are kept in tests/data/release-0.2.0.

`python -m tests.saved FOLDER` wrote that folder at commit ef23435. Never write it again: it stands
for the checkpoints and the optax states that users keep.
"""

import json
import sys
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg


def fit(p):
    return jnp.sum(np.arange(1, 5) * jnp.cosh(p["w"] - p["b"])) + (p["b"] - 2) ** 2


def uneven(x):
    return jnp.sum(np.geomspace(1, 1e6, 300) * jnp.cosh(x - 1))


SMALL = fit, {"w": np.zeros(4), "b": np.float64(0)}
CHECKPOINTS = {  # the problem, its options, and the steps after which it was saved
    "finished": (SMALL, {}, 1000),
    "unfinished": (SMALL, {}, 3),
    "history": (SMALL, {"history": True}, 4),
    "learned": ((uneven, np.zeros(300)), {"memory": 0}, 45),
}
OPTIMIZERS = {  # the problem, the optimizer's options, and its updates before it was saved
    "small": (SMALL, {}, 3),
    "learned": ((uneven, np.zeros(300)), {"memory": 0}, 42),
    "unsearched": (SMALL, {"learning_rate": 0.05}, 3),
}


def solve(name, directory, **options):
    problem, own, _ = CHECKPOINTS[name]
    return jaxcg.minimize(*problem, checkpoint=directory, **(own | options))


def train(name, updates, start=None):
    """The parameters and the state after so many updates, from `start` if that is given."""
    (loss, params), options, _ = OPTIMIZERS[name]
    opt = jaxcg.optimizer(**options)

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(loss)(params)
        moves, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, moves), state

    pair = start or (params, opt.init(params))
    for _ in range(updates):
        pair = step(*pair)
    return pair


def listed(tree):
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(tree)]


def write(folder):
    folder.mkdir()
    record = {"checkpoints": {}, "optimizers": {}}
    for name, (_, _, steps) in CHECKPOINTS.items():
        result = solve(name, folder / f"checkpoint-{name}", maxiter=steps)
        record["checkpoints"][name] = {
            "x": listed(result.x),
            "nit": int(result.nit),
            "success": bool(result.success),
            "method": result.method,
            "history": listed(result.history),
        }
    for name, (_, _, updates) in OPTIMIZERS.items():
        pair = train(name, updates)
        (folder / f"optax-{name}.msgpack").write_bytes(flax.serialization.to_bytes(pair))
        record["optimizers"][name] = {"two updates later": listed(train(name, 2, pair)[0])}
    (folder / "saved.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
