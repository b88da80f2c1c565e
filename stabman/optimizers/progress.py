"""Whether a run still gets anywhere."""

import math

from .result import Iteration

#: The relative fall of the cost that counts as progress.
COST_FALL = 1e-13
#: The relative fall of the violation that counts as progress.
VIOLATION_FALL = 1e-3
#: The relative fall of the stationarity that counts as progress.
STATIONARITY_FALL = 1e-2


class Progress:
    """An iterate makes progress if it is the most stationary, or if no earlier one is as good in both its
    cost and its violation (the filter of Fletcher and Leyffer).
    """

    def __init__(self) -> None:
        #: The number of the last iterate that made progress.
        self.latest = 0
        self._min_stationarity = math.inf
        self._min_violation = math.inf
        #: The costs and violations that no other iterate has bettered in both.
        self._filter: list[tuple[float, float]] = []

    def add(self, record: Iteration) -> None:
        """Judge the next iterate."""
        if not any(_is_as_good(*pair, record) for pair in self._filter):
            self._filter = [
                (cost, violation)
                for cost, violation in self._filter
                if cost < record.cost or violation < record.violation
            ]
            self._filter.append((record.cost, record.violation))
            self.latest = record.iteration

        stationarity = math.inf if record.stationarity is None else record.stationarity
        if stationarity < (1 - STATIONARITY_FALL) * self._min_stationarity:
            self._min_stationarity = stationarity
            self.latest = record.iteration
        if record.violation < (1 - VIOLATION_FALL) * self._min_violation:
            self._min_violation = record.violation
            # A stationarity that was reached further outside the limits is no measure for this iterate.
            self._min_stationarity = math.inf


def _is_as_good(cost: float, violation: float, record: Iteration) -> bool:
    is_as_cheap = record.cost >= cost - COST_FALL * abs(record.cost)
    return is_as_cheap and record.violation >= (1 - VIOLATION_FALL) * violation
