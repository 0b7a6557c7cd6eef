"""Nonlinear conjugate gradient minimisation in JAX."""

from jaxcg import compat, line_search, rules
from jaxcg._api.compare import Outcome, compare
from jaxcg._api.diagonal import diagonal_preconditioner
from jaxcg._api.inverse import InverseHessian, inverse_hessian
from jaxcg._api.minimize import minimize
from jaxcg._api.optax.searched import optimizer, value_and_grad_from_state
from jaxcg._api.optax.unsearched import scale_by_cg
from jaxcg._api.presets import preset
from jaxcg._api.scipy.method import scipy_method
from jaxcg._api.solver import Solver
from jaxcg._api.sparse import sparse_preconditioner
from jaxcg._base.status import Status
from jaxcg._drive.result import Result
from jaxcg._iteration.history import History
from jaxcg._iteration.state import State
from jaxcg.rules._table import available_rules

__all__ = [
    "History",
    "InverseHessian",
    "Outcome",
    "Result",
    "Solver",
    "State",
    "Status",
    "available_rules",
    "compare",
    "compat",
    "diagonal_preconditioner",
    "inverse_hessian",
    "line_search",
    "minimize",
    "optimizer",
    "preset",
    "rules",
    "scale_by_cg",
    "scipy_method",
    "sparse_preconditioner",
    "value_and_grad_from_state",
]
