"""Programs whose outcome under release 0.1.0 is kept in tests/data/release-0.1.0.

`python -m tests.released FOLDER` wrote that folder at commit d70ee53. Never write it again: it
stands for the programs and checkpoints that users keep. A later release gets a folder of its own.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg import rules
from jaxcg.line_search import FixedQ

MODULES = (jaxcg, jaxcg.rules, jaxcg.line_search, jaxcg.compat)


def parameters(function):
    def default(p):
        return None if p.default is p.empty else repr(p.default)

    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p)] for p in listed]


def interface():
    """Each public name, with its parameters and its public attributes."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            thing, entry = getattr(module, name), {"parameters": None, "attributes": {}}
            if callable(thing) and thing not in (jaxcg.Status, jaxcg.Result):
                entry["parameters"] = parameters(thing)
            if thing is jaxcg.Status:
                entry["attributes"] = {code.name: code.value for code in thing}
            elif inspect.isclass(thing):
                fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
                members = dict.fromkeys(field.name for field in fields) | vars(thing)
                entry["attributes"] = {
                    key: parameters(member) if inspect.isfunction(member) else None
                    for key, member in members.items()
                    if not key.startswith("_")
                }
            found[f"{module.__name__}.{name}"] = entry
    return found


def overshot(it):
    return it.slope > 0


def damped(it, past):
    return 0.5 * it.g_g / (it.old_g_g + it.dot(past.g[1], past.g[1]))


@dataclasses.dataclass(frozen=True)
class _Scaled:
    factor: float

    def __call__(self, it):
        return self.factor * it.g_g / it.old_g_g


WRAPPED = {
    "powell": rules.powell_restart("hz"),
    "every wrapper": rules.adaptive_restart(
        rules.hybrid(
            overshot,
            rules.periodic_restart(rules.clip("hs", 0, "dy")),
            rules.descent_restart(
                rules.periodic_restart(rules.hu_wan(rules.with_past(damped)), 7), 0.05
            ),
        )
    ),
    "a user's class": rules.clip(_Scaled(0.9), -1),
}


def fit(p):
    bowl = jnp.sum(np.arange(1, 7).reshape(2, 3) * jnp.cosh(p["w"] - p["b"][0]))
    return bowl + (p["b"][0] - 2) ** 2 + jnp.sum((p["b"][1] + 1) ** 4)


def solve_wrapped(name, **options):
    x0 = {"w": np.zeros((2, 3)), "b": (np.float64(0), np.ones(2))}
    bounds = {"lower": -0.5, "upper": {"w": 1.0, "b": (None, None)}}
    return jaxcg.minimize(fit, x0, rule=WRAPPED[name], history=True, **bounds, **options)


def chain(x):
    return jnp.sum(jnp.linspace(1, 9, 12) * jnp.cosh(x - 1)) + jnp.sum(jnp.diff(x**2) ** 2)


def scaling(g, x):
    return g / (1 + x**2)


RUNS = {
    "sdycg": {"rule": "sdycg"},
    "cddy in a box": {"rule": "cddy", "lower": -0.25, "upper": 0.9},
    "kd, preconditioned": {"rule": "kd", "preconditioner": scaling},
    "dk with memory": {"rule": "dk", "memory": 3},
    "bb": {"rule": "bb"},
    "hu-wan, backtracking": {"rule": "hu-wan", "line_search": "armijo"},
    "sfr, fixed steps": {"rule": "sfr", "line_search": FixedQ(0.02)},
}


def steps(name):
    """x and the counters after ten steps."""
    result = jaxcg.minimize(chain, np.linspace(-1, 0.5, 12), maxiter=10, gtol=1e-8, **RUNS[name])
    return {"x": result.x.tolist(), "counts": [int(result.nfev), int(result.njev)]}


def write(folder):
    folder.mkdir()
    saved = {}
    for number, name in enumerate(WRAPPED):
        result = solve_wrapped(name, maxiter=3, checkpoint=folder / f"checkpoint-{number}")
        saved[name] = {
            "x": [leaf.tolist() for leaf in jax.tree.leaves(result.x)],
            "history": {key: column.tolist() for key, column in result.history._asdict().items()},
        }
    records = {
        "interface": interface(),
        "rules": jaxcg.available_rules(),
        "steps": {name: steps(name) for name in RUNS},
        "checkpoints": saved,
    }
    for name, record in records.items():
        (folder / f"{name}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
