"""jaxcg and its peers behind one interface, so that a benchmark treats them alike.

    objective = Objective(fun)                    # fun(x, *args), jitted once for all solvers
    solve = build("cg_descent", objective)        # compiles on its first call only
    outcome = solve(Task(x0, args, gtol=1e-6, max_gradients=4000))
    verdict = judge(objective, task, outcome)     # the harness's own check at outcome.x

Every solver stops when the gradient's max norm is at most `gtol`; its other convergence tests
are switched off. Each peer's docstring gives its other settings. A call that gives both the value
and the gradient counts as one of each.
"""

from typing import Any

from bench.peers import compiled, host, ours
from bench.peers.common import Objective, Outcome, Solve, Task, Verdict, judge

__all__ = [
    "HOST_PEERS",
    "JAX_PEERS",
    "LABELS",
    "LEAN",
    "PEERS",
    "SMALL",
    "SMALL_PEERS",
    "Objective",
    "Outcome",
    "Solve",
    "Task",
    "Verdict",
    "build",
    "judge",
]

LEAN = "auto:preconditioner=false:memory=0"
HOST_PEERS = {
    "cg_descent": lambda objective: host.cg_descent(objective, memory=11),
    "cg_descent_0": lambda objective: host.cg_descent(objective, memory=0),
    "scipy_cg": host.scipy_cg,
    "scipy_lbfgsb": host.scipy_lbfgsb,
}
JAX_PEERS = {
    "optax_lbfgs": compiled.optax_lbfgs,
    "optimistix_cg": compiled.optimistix_cg,
    "jaxopt_cg": compiled.jaxopt_cg,
}
SMALL = 64  # up to so many unknowns auto keeps every pair, and so do these peers
SMALL_PEERS = {
    "cg_descent_full": lambda objective: host.cg_descent(objective, memory=SMALL),
    "scipy_bfgs": host.scipy_bfgs,
}
PEERS = HOST_PEERS | JAX_PEERS | SMALL_PEERS
LABELS = {
    "auto": "jaxcg",
    LEAN: "jaxcg, lean",
    "cg_descent": "CG_DESCENT",
    "cg_descent_0": "CG_DESCENT, memory 0",
    "cg_descent_full": "CG_DESCENT, memory n",
    "scipy_cg": "SciPy CG",
    "scipy_bfgs": "SciPy BFGS",
    "scipy_lbfgsb": "L-BFGS-B",
    "optax_lbfgs": "optax.lbfgs",
    "optimistix_cg": "Optimistix CG",
    "jaxopt_cg": "JAXopt CG",
}


def build(name: str, objective: Objective, **keywords: Any) -> Solve:
    """Make a solver: a peer by its name in `PEERS`, or else jaxcg.

    jaxcg is named by its rule, then any keywords of `minimize`: "auto", "auto:memory=0" or
    "dk:line_search=armijo:maxiter=100". Keywords that text cannot hold go in `keywords`.
    """
    if name.lower() not in PEERS:
        return ours.minimize(objective, **(ours.parse(name) | keywords))
    if keywords:
        raise ValueError(f"{name} has fixed settings; only jaxcg takes {sorted(keywords)}.")
    return PEERS[name.lower()](objective)
