"""The result of a design."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from ..caching import lazy
from ..checks import Array, frozen
from ..errors import InfeasibleError
from ..optimizers.result import Interrupted, Iteration, Status
from ..search.candidate import Minimum
from ..search.constraints import DesignConstraints
from ..search.task import Cost, Outcome
from ..search.verdict import LimitReport, Verdict
from ..systems.matrices import Immutable
from ..systems.plant import Plant
from ..systems.statespace import StateSpace
from ..tables import Rows, as_html, as_text
from .backend import Backend
from .report import bound_text, cost_text, limit_text, minima_text, poles_text, shortfall_text, status_text


class Design(Immutable):
    """A stabilizing controller on the requested structure, and what it achieves on the given plant.

    Attributes
    ----------
    gain : ndarray
        K of ``u = -K y``; for a dynamic controller, ``[[Dk, Ck], [Bk, Ak]]``. A network's is sparse, and one
        with modes or steps has the shape ``(modes, m, p)``.
    cost_error : float
        The standard error of a network's cost, which is sampled. It is 0 where the cost is exact.
    history : list of Iteration
        The iterates of the start that won.
    limits : dict
        A `LimitReport` for each limit, by its name.
    cost : float
        The cost of the gain on the given plant. For a list of plants it is the worst or the mean, as `over`
        asks.
    method : str
        The method that made it: "dense", "moments", "low-rank", "reduced" or "sampled".
    status : Status
        Why the search ended.

    See Also
    --------
    design_lqr, design_h2, design_hinf, stabilize

    Examples
    --------
    >>> design = stabman.design_lqr(stabman.Plant(0, 1), Q=4, R=1)
    >>> print(design.gain.round(6), round(design.cost, 6), design.status)
    [[2.]] 2.0 converged
    """

    gain: Array
    cost: float
    cost_error: float
    method: str
    status: Status
    history: list[Iteration]
    limits: dict[str, LimitReport]
    _backend: Backend
    _criterion: Cost
    _outcome: Outcome
    _verdict: Verdict

    def __init__(self, backend: Backend, criterion: Cost, outcome: Outcome) -> None:
        verdict = outcome.verdict
        assert verdict is not None
        cost = float(verdict.cost) ** criterion.power
        # The derivative of the user's cost in the one that was searched scales errors and multipliers.
        slope = criterion.power * cost / verdict.cost if verdict.cost else 1.0
        limits = [report._replace(multiplier=slope * report.multiplier) for report in verdict.limits]
        for k, report in enumerate(limits):
            if report.name == "bounds":
                limits[k] = report._replace(
                    multiplier=backend.direction(criterion, np.array(report.multiplier))
                )

        kept = copy.copy(criterion)  # without its factorizations, and without a user's unpicklable functions
        kept.design_constraints = DesignConstraints(margin=criterion.design_constraints.margin)
        vars(self).update(
            gain=backend.gain(criterion, outcome.gain).copy(),
            cost=cost,
            cost_error=slope * verdict.error,
            method=backend.method,
            status=outcome.status,
            history=[backend.shown(criterion, record) for record in outcome.history],
            limits={report.name: report for report in limits},
            _backend=backend,
            _criterion=kept,
            _outcome=replace(outcome, gain=outcome.gain.copy(), history=[]),
            _verdict=verdict,
        )

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)

    @property
    def converged(self) -> bool:
        """Whether the gain passed the test for a local optimum."""
        return self.status is Status.CONVERGED

    @property
    def set_aside(self) -> tuple[complex, ...]:
        """Modes on the stability boundary that no gain moves and the cost does not see, one of each pair.

        `stability_margin` and `closed_loop` leave them out.
        """
        return self._criterion.design_problem.set_aside

    @lazy
    def minima(self) -> list[Minimum]:
        """The distinct local minima that the search found, the best first.

        If the search was on reduced models, the others are evaluated on the plant when this is first read.
        """
        criterion = self._criterion
        found = self._outcome.minima
        best = Minimum(self._verdict.cost, self._outcome.gain, found[0].count if found else 0)
        minima = [
            Minimum(each.cost**criterion.power, self._backend.gain(criterion, each.gain).copy(), each.count)
            for each in (best, *self._backend.confirmed_minima(criterion, found[1:]))
        ]
        return sorted(minima, key=lambda minimum: minimum.cost)

    @lazy
    def stability_margin(self) -> float:
        """Minus the spectral abscissa, or one minus the spectral radius; the least, for a list."""
        return self._verdict.margin

    @property
    def suboptimality(self) -> float | None:
        """For a network, an estimate of the fraction by which the cost is above the local optimum."""
        estimate = self._verdict.suboptimality
        return None if math.isnan(estimate) else max(self._criterion.power * estimate, 0.0)

    @property
    def lower_bound(self) -> float | None:
        """The optimum without the structure or a limit on the order, where it is computable.

        For a network it is an estimate, whose standard error is `lower_bound_error`.
        """
        return self._bound and self._bound[0]

    @property
    def lower_bound_error(self) -> float:
        """The standard error of `lower_bound`. It is 0 where that is exact, or not known."""
        return self._bound[1] if self._bound else 0.0

    @lazy
    def _bound(self) -> tuple[float, float] | None:
        found = self._backend.estimated_bound(self._criterion, self._outcome)
        # Above the cost by more than rounding, it shows that its Riccati equations have lost their digits.
        if found is None or not found[0] <= self._verdict.cost * (1 + 1e-7):
            return None
        power = self._criterion.power
        bound = float(found[0])
        error = found[1]
        if power != 1:
            bound = max(bound, 0.0)  # a negative estimate has no real root
        return min(bound**power, self.cost), (bound + error) ** power - bound**power

    @property
    def state_costs(self) -> Array | None:
        """For an LQR design, what each state pays: the diagonal of ``Q Y``, with Y the Gramian of the loop.

        Without a cross weight, these and `input_costs` sum to the cost. For a list of plants they are those
        of the worst, or the mean, as the cost is.
        """
        return self._node_costs and self._node_costs[0]

    @property
    def input_costs(self) -> Array | None:
        """For an LQR design, what each input pays: the diagonal of ``R K C Y C'K'``."""
        return self._node_costs and self._node_costs[1]

    @lazy
    def _node_costs(self) -> tuple[Array, Array] | None:
        criterion = self._criterion
        plants = (criterion.design_problem.whole or criterion.design_problem).given
        is_mean = criterion.over == "mean" and len({plant.n_states for plant in plants}) == 1
        if criterion.name != "LQR":
            return None
        indices = range(len(plants)) if is_mean else [self._worst]
        found = [own for k in indices if (own := self._backend.node_costs(criterion, self._outcome, k))]
        if not found:
            return None
        of_states, of_inputs = (frozen(np.mean(each, axis=0)) for each in zip(*found, strict=True))
        return of_states, of_inputs

    @lazy
    def controller(self) -> StateSpace:
        """The system from y to -u."""
        return self._backend.controller(self._criterion, self._outcome.gain)

    @lazy
    def estimator(self) -> StateSpace | None:
        """For `design_kalman`, the system from ``(u, y)`` to the estimate; for a list, of the worst plant."""
        return self._backend.estimator(self._criterion, self._outcome.gain, self._worst)

    @lazy
    def closed_loop(self) -> StateSpace:
        """The closed loop from w to z, without any noise terms.

        For a list of plants it is the worst plant's.
        """
        return self._backend.closed_loop(self._criterion, self._outcome.gain, self._worst)

    @lazy
    def _worst(self) -> int:
        if self._verdict.worst is None and len(self._criterion.design_problem.given) > 1:
            return int(np.argmax(self._criterion.values(self._outcome.gain)))
        return self._verdict.worst or 0

    def __repr__(self) -> str:
        return f"Design(cost={self.cost:.9g}, status='{self.status}', gain of shape {self.gain.shape})"

    def __str__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    def _table(self) -> tuple[str, Rows]:
        design_problem = self._criterion.design_problem
        rows = [("cost", cost_text(self.cost, self.cost_error))]
        rows.append(("lower bound", bound_text(self.cost, self.lower_bound, self.lower_bound_error)))
        rows += self._backend.loop_rows(self._criterion, self._outcome.gain, self._verdict)
        if self.set_aside:
            why = "on the stability boundary, but no gain moves it and the cost does not see it"
            rows.append(("set aside", f"the mode at {poles_text(self.set_aside)}: {why}"))
        rows += [(name, limit_text(report)) for name, report in self.limits.items()]
        rows.append(("free entries", f"{design_problem.structure.dimension} of {math.prod(self.gain.shape)}"))
        if self._outcome.minima:
            rows.append(("minima", minima_text(self._outcome.minima, self._outcome.starts)))
        rows.append(("method", self.method))
        rows.append(("iterations", str(len(self.history) - 1)))
        rows.append(("status", status_text(self.status, self.suboptimality)))
        kind = f"order {design_problem.order}" if design_problem.order else "static gain"
        return f"{self._criterion.name} design, {kind}", rows


def delivered(backend: Backend, criterion: Cost, outcome: Outcome) -> Design:
    """The design of a search's outcome. After Ctrl-C, or if it breaks a limit, it is raised in an error."""
    design = Design(backend, criterion, outcome)
    broken = [limit for limit in outcome.limits if not limit.met]
    if criterion.margin_is_goal and outcome.status in (Status.INTERRUPTED, Status.MAX_TIME):
        broken = [limit for limit in broken if limit.name != "margin"]  # the best margin so far will do
    if outcome.status is Status.INTERRUPTED:
        raise Interrupted(design=None if broken else design)
    if broken:
        if outcome.status is Status.MAX_TIME:
            advice = "Allow more time"
        else:
            advice = "Loosen it, or try more starts, a higher order or a freer structure"
        raise InfeasibleError(
            "no stabilizing controller was found with "
            f"{'; or with '.join(map(shortfall_text, broken))}. {advice}",
            design,
        )
    return design


def reported_plant(design: Design) -> Plant:
    """The plant that `Design.closed_loop` closes."""
    return design._criterion.reported_plant(design._worst)  # noqa: SLF001
