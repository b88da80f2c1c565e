"""A regulator's backend turned into an estimator's: every gain is transposed on its way out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from ...checks import Array, Sparse
from ...errors import InputError, StabilizationError
from ...optimizers.result import Iteration
from ...search.candidate import Minimum
from ...search.options import Options
from ...search.task import Cost, Outcome, Task
from ...search.verdict import Verdict
from ...systems.estimators import Estimation
from ...systems.statespace import StateSpace
from ...tables import Rows
from ..backend import Backend
from ..report import gain_size_text, matrix_text
from ..request import Request

#: An estimator's words for a regulator's, in the errors of the dual problem.
WORDS = {
    "the plant cannot be stabilized": "the plant is not detectable",
    "uncontrollable: no input reaches it": "unobservable: no measurement sees it",
    "an actuator that reaches it": "a sensor that sees it",
    "no input of the mask reaches": "no measurement of the mask sees",
    "no measurement of the mask sees": "no entry of the mask corrects",
    "no input reaches an unstable mode": (
        "the plant is not detectable, as no measurement sees an unstable mode"
    ),
    "Q does not see": "W does not excite",
    "stabilizing controller": "stable estimator",
    "The cost sees and excites it.*": (
        "The noise drives it, so its error grows without bound. Add a sensor for it"
    ),
}


@dataclass(frozen=True)
class DualBackend(Backend):
    """The backend of an estimator. The backend `regulator` designs for the dual plants of `estimations`."""

    regulator: Backend = field(kw_only=True)
    estimations: Sequence[Estimation] = field(kw_only=True)

    @property
    def method(self) -> str:  # type: ignore[override]
        return self.regulator.method

    def task(self, request: Request) -> Task:
        task = self.regulator.task(request)
        task.cost.name = "Kalman"
        return task

    def search(self, task: Task, options: Options) -> Outcome:
        return self.regulator.search(task, options)

    def gain(self, cost: Cost, K: Array) -> Array | Sparse:
        return _transposed(self.regulator.gain(cost, K))

    def direction(self, cost: Cost, V: Array) -> Array | Sparse:
        return _transposed(self.regulator.direction(cost, V))

    def shown(self, cost: Cost, record: Iteration) -> Iteration:
        return replace(self.regulator.shown(cost, record), point=self.gain(cost, record.point))

    def estimated_bound(self, cost: Cost, outcome: Outcome) -> tuple[float, float] | None:
        return self.regulator.estimated_bound(cost, outcome)

    def confirmed_minima(self, cost: Cost, minima: Sequence[Minimum]) -> Sequence[Minimum]:
        return self.regulator.confirmed_minima(cost, minima)

    def closed_loop(self, cost: Cost, K: Array, index: int) -> StateSpace:
        """The dynamics of the estimate's error."""
        dual = self.regulator.closed_loop(cost, K, index)
        return StateSpace(
            dual.A.T, dual.C.T, dual.B.T, dual.D.T, dt=dual.dt, E=None if dual.E is None else dual.E.T
        )

    def controller(self, cost: Cost, K: Array) -> StateSpace:
        raise InputError("the design is an estimator's, and has no controller; read design.estimator")

    def estimator(self, cost: Cost, K: Array, index: int) -> StateSpace:
        return self.estimations[index].estimator(self.gain(cost, K))

    def loop_rows(self, cost: Cost, K: Array, verdict: Verdict) -> Rows:
        L = self.gain(cost, K)
        others = [row for row in self.regulator.loop_rows(cost, K, verdict) if row[0] != "gain"]
        return [("gain", matrix_text(L) if isinstance(L, np.ndarray) else gain_size_text(L)), *others]


def _transposed(K: Array | Sparse) -> Array | Sparse:
    return K.T if isinstance(K, np.ndarray) else K.T.tocsr()


def reword(error: StabilizationError) -> None:
    """Put an error of the dual problem into an estimator's words."""
    message = str(error)
    # One pass, so that no replacement is replaced again.
    error.args = (
        re.sub(
            "|".join(f"({words})" for words in WORDS),
            lambda found: list(WORDS.values())[cast(int, found.lastindex) - 1],
            message,
        ),
    )
