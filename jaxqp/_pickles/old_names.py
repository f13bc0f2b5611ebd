"""The names that pickles hold and that no longer exist, and what stands for each. No row is ever removed."""

import sys
from types import ModuleType
from typing import Any, Self

from jaxqp._core.solution import History, Pool
from jaxqp._matrices import SparseMatrix
from jaxqp._pickles import operators


class Dropped(tuple[Any, ...]):
    """Any named tuple that its owner drops as it loads."""

    def __new__(cls, *_: Any) -> Self:
        return super().__new__(cls)


# Where public names have lived.
_PUBLIC = {
    "jaxqp._bounds": ["lower_bound", "upper_bound"],
    "jaxqp._problem": ["BoxQP"],
    "jaxqp._proof": ["BranchAndBound"],
    "jaxqp._proof.bounds.bound": ["lower_bound", "upper_bound"],
    "jaxqp._solution": ["Solution", "SolverWarning", "Status"],
    "jaxqp._solve": ["maximize", "minimize"],
    "jaxqp._solvers.algorithm_max": ["AlgorithmMax"],
    "jaxqp._solvers.first_order.projected_cg": ["ProjectedCG"],
    "jaxqp._solvers.global_search": ["GlobalSearch"],
    "jaxqp._solvers.gradient_projection": ["GradientProjection"],
    "jaxqp._solvers.newton.projected_newton": ["ProjectedNewton"],
    "jaxqp._solvers.optax_solver": ["OptaxSolver"],
    "jaxqp._solvers.projected_cg": ["ProjectedCG"],
    "jaxqp._solvers.projected_newton": ["ProjectedNewton"],
    "jaxqp._solvers.search.algorithm_max": ["AlgorithmMax"],
}
_PRIVATE: dict[str, dict[str, Any]] = {
    "jaxqp": {"_History": History, "_Pool": Pool, "_SparseMatrix": SparseMatrix, "_matvec": operators.matvec},
    "jaxqp._matrices.gram": {
        "_dense_product": operators.dense_product,
        "_sparse_product": operators.sparse_product,
    },
    "jaxqp._matrices.pattern": {"_Offsets": Dropped},
    "jaxqp._matrices.sparse": {"Plans": Dropped},
    "jaxqp._matrices.structure.direct": {"Peel": Dropped},
    "jaxqp._matrices.structure.forming": {"Forming": Dropped},
    "jaxqp._solution": {"History": History},
}


def serve(public: dict[str, Any]) -> None:
    """`pickle` imports jaxqp before any module in it, and then finds these in `sys.modules`."""
    for module, names in _PUBLIC.items():
        vars(_module(module)).update({name: public[name] for name in names})
    for module, stand_ins in _PRIVATE.items():
        vars(_module(module)).update(stand_ins)


def _module(name: str) -> ModuleType:
    """The loaded module of this name, or an empty one if its file is gone."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
    return sys.modules.setdefault(name, ModuleType(name))
