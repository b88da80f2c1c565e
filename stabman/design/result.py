"""The result of a design."""

import copy
from dataclasses import replace

import numpy as np

from ..caching import lazy
from ..checks import Array
from ..errors import InfeasibleError, InputError
from ..geometry.moments.problem import MomentProblem
from ..optimizers.result import Interrupted, Iteration, Status
from ..search.candidate import Minimum
from ..search.constraints import DesignConstraints, LimitReport
from ..search.fidelity.reduction import FullPlants
from ..search.task import Cost, Outcome
from ..systems.dynamic import close_loop, controller_of
from ..systems.matrices import Immutable, is_large
from ..systems.plant import Plant
from ..systems.statespace import StateSpace
from .criteria.criterion import Criterion
from .report import (
    Rows,
    as_html,
    as_text,
    controller_rows,
    limit_text,
    minima_text,
    mode_rows,
    poles_text,
    shortfall_text,
)


class Design(Immutable):
    """A stabilizing controller on the requested structure, and what it achieves on the given plant.

    Attributes
    ----------
    gain : ndarray
        K of ``u = -K y``; for a dynamic controller, ``[[Dk, Ck], [Bk, Ak]]``. A network's is sparse, and
        one with modes or steps has the shape ``(modes, m, p)``.
    cost : float
        For a list of plants, the worst.
    cost_error : float
        The standard error of a network's cost, which is sampled. It is 0 where the cost is exact.
    status : Status
    history : list of Iteration
        The iterates of the start that won.
    limits : dict
        A `LimitReport` for each limit, by its name.
    """

    gain: Array
    cost: float
    cost_error: float = 0.0
    status: Status
    history: list[Iteration]
    limits: dict[str, LimitReport]
    _criterion: Cost
    _outcome: Outcome
    _gain: Array  # the user may change `gain`; what is computed later must not follow

    def __init__(self, criterion: Cost, outcome: Outcome) -> None:
        gain = outcome.gain
        state = vars(self)
        state.update(
            gain=gain.copy(), cost=float(outcome.cost), status=outcome.status, history=outcome.history
        )
        state.update(_criterion=copy.copy(criterion), _gain=gain.copy())  # the copy drops the factorizations
        state.update(limits={report.name: report for report in outcome.limits})
        state.update(_outcome=replace(outcome, history=[]))
        self._criterion.design_constraints = DesignConstraints(
            margin=criterion.design_constraints.margin
        )  # a user's functions may not pickle
        if outcome.verdict is not None:
            state.update(stability_margin=outcome.verdict.margin, _worst=outcome.verdict.worst)

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update({"limits": {}} | state)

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
        found = self._outcome.minima
        best = Minimum(self.cost, self._gain.copy(), found[0].count if found else 0)
        others = list(found[1:])
        if others and self._outcome.verdict is not None:
            others = FullPlants(self._criterion).confirmed_minima(others)
        return sorted([best, *others], key=lambda minimum: minimum.cost)

    @lazy
    def stability_margin(self) -> float:
        """Minus the spectral abscissa, or one minus the spectral radius; the least, for a list."""
        return self._criterion.design_problem.actual.margin(self._gain)

    @lazy
    def lower_bound(self) -> float | None:
        """The optimum without the structure or a limit on the order, where it is computable."""
        criterion = self._criterion
        if not isinstance(criterion, Criterion) or any(is_large(P.A) for P in criterion.design_problem.given):
            return None
        bound = criterion.lower_bound()
        # Above the cost by more than rounding, it shows that its Riccati equations have lost their digits.
        if bound is None or not bound <= self.cost * (1 + 1e-7):
            return None
        return min(float(bound), self.cost)

    @lazy
    def controller(self) -> StateSpace:
        """The system from y to -u."""
        design_problem = self._criterion.design_problem
        if self._gain.ndim > 2:
            raise InputError("a gain with several modes is no one system; gain[i] is that of mode i")
        return controller_of(self._gain, design_problem.order, design_problem.dt)

    @lazy
    def closed_loop(self) -> StateSpace:
        """The system from w to z; for a list of plants, that of the worst. Noise is left out."""
        design_problem = self._criterion.design_problem
        if isinstance(design_problem, MomentProblem) and (
            self._gain.ndim > 2 or len(design_problem.plant.modes) > 1
        ):
            raise InputError(
                "a loop with several modes is no one system; use close_loop on one plant and its gain"
            )
        return close_loop(reported_plant(self), self._gain)

    @lazy
    def _worst(self) -> int:
        if len(self._criterion.design_problem.given) > 1:
            return int(np.argmax(self._criterion.values(self._gain)))
        return 0

    def __repr__(self) -> str:
        return f"Design(cost={self.cost:.9g}, status='{self.status}', gain of shape {self.gain.shape})"

    def __str__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    def _table(self) -> tuple[str, Rows]:
        design_problem = self._criterion.design_problem
        bound = self.lower_bound
        margin = self.stability_margin
        rows = [("cost", f"{self.cost:.9g}"), ("lower bound", "not known")]
        if bound is not None:
            if bound > 0:
                distance = f"{100 * (self.cost - bound) / bound:.3g}%"
            else:
                distance = f"{self.cost - bound:.3g}"
            rows[1] = "lower bound", f"{bound:.9g} (the cost is {distance} above it)"
        rows += controller_rows(self.controller) if self._gain.ndim == 2 else mode_rows(self._gain)
        slowest = f"modulus {1 - margin:.9g}" if design_problem.dt else f"real part {-margin:.6g}"
        rows.append(
            ("mean-square pole" if isinstance(design_problem, MomentProblem) else "slowest pole", slowest)
        )
        if not margin > 0 and isinstance(design_problem, MomentProblem):
            rows.append(
                ("caution", "the loop is not stable; only the discount or the horizon keeps the cost finite")
            )
        if self.set_aside:
            why = "on the stability boundary, but no gain moves it and the cost does not see it"
            rows.append(("set aside", f"the mode at {poles_text(self.set_aside)}: {why}"))
        rows += [(name, limit_text(report)) for name, report in self.limits.items()]
        rows.append(("free entries", f"{design_problem.structure.dimension} of {self.gain.size}"))
        if self._outcome.minima:
            rows.append(("minima", minima_text(self._outcome.minima, self._outcome.starts)))
        rows.append(("iterations", str(len(self.history) - 1)))
        rows.append(
            ("status", self.status if self.converged else f"{self.status}: {self.status.explanation}")
        )
        kind = f"order {design_problem.order}" if design_problem.order else "static gain"
        return f"{self._criterion.name} design, {kind}", rows


def delivered(criterion: Cost, outcome: Outcome) -> Design:
    """The design of a search's outcome. After Ctrl-C, or if it breaks a limit, it is raised inside an
    error."""
    design = Design(criterion, outcome)
    broken = [limit for limit in outcome.limits if not limit.met]
    if outcome.status is Status.INTERRUPTED:
        raise Interrupted(
            design=None
            if any(limit.name != "margin" or isinstance(criterion, Criterion) for limit in broken)
            else design
        )
    if broken:
        if outcome.status is Status.MAX_TIME:
            advice = "Allow more time"
        else:
            advice = "Loosen it, or try more starts, a higher order or a freer structure"
        raise InfeasibleError(
            f"{advice}, as no stabilizing controller was found with "
            f"{'; or with '.join(map(shortfall_text, broken))}",
            design,
        )
    return design


def reported_plant(design: Design) -> Plant:
    """The plant that `Design.closed_loop` closes."""
    criterion, worst = design._criterion, design._worst  # noqa: SLF001
    if isinstance(criterion, Criterion):
        return criterion.reported_plant(worst)
    return criterion.design_problem.given[worst]
