"""What lets the pickles of earlier releases load.

A pickle names each class where it lives, and holds its attributes. `old_names` serves the names that have
since moved, and each other file here brings the old attributes of one class up to date. A field that a
pickle lacks, such as a solver's newer option, reads as the default of its class.
"""

import copyreg
from collections.abc import Callable
from typing import Any

from jaxqp._core.problem import BoxQP
from jaxqp._core.solution import Solution
from jaxqp._matrices import Operator, SparseMatrix
from jaxqp._matrices.snapshot import Snapshot
from jaxqp._pickles import old_names, operators, problems, solutions, sparse
from jaxqp._tools.settings import usual_settings

# Releases 0.1 and 0.2 wrote format 2, and 0.3 wrote format 3. Raise this when an attribute changes its
# meaning, or a sparse matrix its layout or analysis.
_FORMAT = 4


def register(public: dict[str, Any]) -> None:
    old_names.serve(public)
    _upgrade_on_load(BoxQP, problems.upgraded)
    _upgrade_on_load(Solution, solutions.upgraded)
    _upgrade_on_load(Operator, operators.upgraded)
    _upgrade_on_load(SparseMatrix, sparse.upgraded)
    _upgrade_on_load(public["BranchAndBound"], lambda state, _: {"absolute_gap": 0.0} | state)
    copyreg.pickle(Snapshot, operators.reduce_snapshot)


def _upgrade_on_load(kind: Any, upgraded: Callable[[dict[str, Any], int], dict[str, Any]]) -> None:
    def get_state(self: Any) -> dict[str, Any]:
        return vars(self) | {"_format": _FORMAT}

    def set_state(self: Any, saved: dict[str, Any]) -> None:
        written_in = saved.get("_format", 3 if "_release" in saved else 2)
        state = {name: value for name, value in saved.items() if name not in ("_format", "_release")}
        with usual_settings():
            vars(self).update(state if written_in == _FORMAT else upgraded(state, written_in))

    kind.__getstate__, kind.__setstate__ = get_state, set_state
