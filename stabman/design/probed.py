"""The design of a plant that is too large for eigenvalues, and whose stability random probes have tested."""

import scipy.sparse

from ..caching import lazy
from ..checks import Array, Sparse
from ..linalg.sparse.stability import DOUBT
from ..optimizers.result import Iteration, Status
from ..search.candidate import Minimum
from ..search.constraints import LimitReport
from ..systems.dynamic import static_controller
from ..systems.plant import Plant
from ..systems.statespace import StateSpace
from .report import Rows, limit_text
from .result import Design


class ProbedDesign(Design):
    """Its gain is static. A subclass knows the stability margin and the closed loop."""

    _title: str
    _plant: Plant

    def __init__(
        self,
        title: str,
        plant: Plant,
        gain: Array | Sparse,
        cost: tuple[float, float],
        status: Status,
        history: list[Iteration],
        limits: tuple[LimitReport, ...] = (),
    ) -> None:
        """`cost` is a value and its standard error."""
        vars(self).update(
            gain=gain.copy(),
            cost=cost[0],
            cost_error=cost[1],
            status=status,
            history=history,
            limits={report.name: report for report in limits},
            _title=title,
            _plant=plant,
            _gain=gain.copy(),
        )

    @property
    def set_aside(self) -> tuple[complex, ...]:
        return ()

    @lazy
    def minima(self) -> list[Minimum]:
        return [Minimum(self.cost, self._gain.copy(), 1)]

    @lazy
    def lower_bound(self) -> float | None:
        return None

    @lazy
    def controller(self) -> StateSpace:
        return static_controller(self._gain, self._plant.dt)

    def _table(self) -> tuple[str, Rows]:
        K = self._gain
        cost = (
            f"{self.cost:.7g}, with a standard error of {self.cost_error:.2g}"
            if self.cost_error
            else f"{self.cost:.9g}"
        )
        kind = f", sparse, with {K.size} entries" if scipy.sparse.issparse(K) else ", with entries"
        rows = [
            ("cost", cost),
            ("gain", f"{K.shape[0]} by {K.shape[1]}{kind} up to {abs(K).max():.4g}"),
            (
                "stability",
                f"tested on random probes, which miss an unstable mode with a chance below {DOUBT:g}",
            ),
            *((name, limit_text(report)) for name, report in self.limits.items()),
            ("iterations", str(len(self.history) - 1)),
            ("status", self.status if self.converged else f"{self.status}: {self.status.explanation}"),
        ]
        return f"{self._title}, static gain", rows
