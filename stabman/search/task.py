"""What an entry point hands to the search, and what it gets back."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Self, TypeVar

from ..caching import lazy
from ..checks import Array
from ..costs.combined import Over, as_over
from ..costs.problem import GainProblem
from ..errors import MarginalModeError, StabilizationError
from ..geometry.design_problem import DesignProblem
from ..geometry.fixed_modes import COST_ADVICE, SET_ASIDE_ADVICE
from ..optimizers.base import Optimizer
from ..optimizers.limits import Limits
from ..optimizers.result import Iteration, Status
from ..systems.dynamic import ControllerLike
from ..systems.plant import Plant
from ..systems.reduction.sparse_loop import SparseLoop
from .candidate import Candidate, Guess, Minimum, Rank, Start
from .constraints import DesignConstraints
from .stop_rule import Effort, usual_effort
from .supervisor import Supervisor
from .verdict import LimitReport, Verdict, reports

#: A reduced model is good enough if it gives the cost to this relative tolerance.
AGREEMENT = 1e-6


class Cost(ABC):
    """What is minimized, in a design problem. It pickles without its caches, so it can go to workers."""

    name: str
    #: Whether the cost depends on the transfer function alone, so that a dense plant may be reduced.
    reducible = False
    #: The fraction of the cost that is given up for a smaller gain, where the gain has no bound.
    concession = 0.0
    #: The maximum number of iterations of the last run, if the cost is smooth.
    most_iterations = 5000
    #: No smooth descent aims at a stationarity below this.
    finest_tolerance = 0.0
    #: The user's cost is this power of the one that is searched, as an LQR cost is the square of a norm.
    power = 1.0
    #: Whether the stability margin is what the search improves, and not a limit beside the cost.
    margin_is_goal = False

    def __init__(
        self,
        design_problem: DesignProblem,
        over: Over = "worst",
        design_constraints: DesignConstraints | None = None,
    ) -> None:
        self.design_problem = design_problem
        self.over = as_over(over)
        self.design_constraints = design_constraints or DesignConstraints()

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(type(self), k, None), lazy)}

    @lazy
    def problem(self) -> GainProblem:
        """The problem that the optimizers get."""
        return self.build_problem()

    def quick_problem(self) -> GainProblem:
        """A cheaper `problem` for most of one descent, whose values may be a little off."""
        return self.problem

    @lazy
    def limits(self) -> Limits:
        """What a design must meet."""
        return self.build_limits()

    def build_limits(self) -> Limits:
        """Build the limits, which the property `limits` then caches."""
        return self.design_constraints.on(self.design_problem)

    @abstractmethod
    def build_problem(self) -> GainProblem:
        """Build the problem, which the property `problem` then caches."""

    @abstractmethod
    def values(self, K: Array) -> list[float]:
        """The verified cost on each plant."""

    def total(self, values: Sequence[float]) -> float:
        """The cost, from its value on each plant."""
        return max(values) if self.over == "worst" else sum(values) / len(values)

    def value(self, K: Array) -> float:
        """The verified cost."""
        return self.total(self.values(K))

    def quick_value(self, K: Array) -> float:
        """The cost in `quick_problem`; inf if a user's function fails there."""
        try:
            return self.quick_problem().evaluate(K).value
        except Exception:
            return math.inf

    def optimum(self) -> Array | None:
        """The optimal gain without the limits, where equations give it."""
        return None

    def optimal_value(self) -> float | None:
        """The cost of the gain that `optimum` returns, if its equations have already verified that."""
        return None

    def lower_bound(self) -> float | None:
        """A cost that no controller can beat, where one is known."""
        return None

    def as_start(self, initial: ControllerLike) -> Array:
        """The gain of a user's `initial`."""
        return self.design_problem.as_gain(initial)

    def verdict(self, K: Array, value: float) -> Verdict:
        """The final check of a gain whose cost is `value`."""
        limits = reports(self.limits, K, self.problem) if self.limits else ()
        find_margin = partial(self.design_problem.actual_margin, K)
        limits = tuple(
            each._replace(value=find_margin()) if each.name == "margin" else each for each in limits
        )
        return Verdict(value, find_margin, limits)

    def explained(self, error: StabilizationError) -> StabilizationError:
        """The error of a search that found no design, with any cause that only the cost knows."""
        if isinstance(error, MarginalModeError):
            return StabilizationError(f"{error}{SET_ASIDE_ADVICE if self.margin_is_goal else COST_ADVICE}")
        return error

    def reported_plant(self, index: int) -> Plant:
        """The plant whose w and z `Design.closed_loop` has."""
        return self.design_problem.given[index]

    def effort(self) -> Effort:
        """What the search can afford."""
        return usual_effort(self.design_problem, smooth=self.problem.smooth and not self.limits)

    def agrees(self, reduced: float, full: float) -> bool:
        """Whether a reduced model whose design has these two costs is good enough."""
        return math.isclose(full, reduced, rel_tol=AGREEMENT)

    def sparse_value(self, loop: SparseLoop) -> float:
        """The cost of a large sparse plant's stable loop."""
        raise NotImplementedError

    def admits(self, K: Array) -> bool:
        """Whether an optimizer can start from K."""
        return self.problem.evaluate(K).value < math.inf

    def has_digits(self, K: Array) -> bool:
        """Whether the cost, the limits and the stability of a gain can be told in spite of rounding.

        No gain that fails this is ever returned.
        """
        return self.design_problem.is_surely_stable(K)

    def accurate(self, K: Array) -> bool:
        """Whether the cost at K survives rounding, given that the loop is well inside the stable region."""
        return True

    def plainly_attained(self, K: Array) -> bool:
        """Whether it is plain, without eigenvalues, that K is bounded and off the stability boundary."""
        return False

    def on(self, design_problem: DesignProblem) -> Self:
        """A copy of this cost for another design problem, such as one on reduced models."""
        cost = copy.copy(self)
        cost.design_problem = design_problem
        return cost


C = TypeVar("C", bound=Cost)


class LocalSolver(ABC):
    """How a start becomes a local minimum. `known` holds the best candidate at each minimum found so far."""

    @abstractmethod
    def descend(self, start: Start, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        """Take a start to a verified gain: far enough to rank it, or to a `final` one."""

    def resume(self, candidate: Candidate, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        """Take a paused candidate further. A solver that never pauses is never asked."""
        raise NotImplementedError

    def converge(self, candidate: Candidate, supervisor: Supervisor) -> Candidate:
        """Give a candidate its last run. A solver whose candidates are all `final` is never asked."""
        raise NotImplementedError


@dataclass(frozen=True)
class Task(Generic[C]):
    """A cost, where its search begins, and how it descends."""

    cost: C
    #: The guesses in the order in which they are tried, without end.
    guesses: Callable[[C], Iterator[Guess]]
    #: A function of the cost, the user's optimizer, and whether there is only one start, which builds the
    #: solver.
    solver: Callable[[C, Optimizer | None, bool], LocalSolver]
    #: Whether a dynamic controller also starts from the design of one order less.
    grows: bool = True

    def on(self, design_problem: DesignProblem) -> Self:
        """A copy of this task for another design problem."""
        return replace(self, cost=self.cost.on(design_problem))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best gain found. After Ctrl-C its status says so, and the entry point raises."""

    gain: Array
    cost: float
    status: Status
    history: list[Iteration]
    #: None for a gain that is only kept in reserve, and has not been checked yet.
    verdict: Verdict | None = None
    #: The distinct minima, the best first. After a search on reduced models, the others have the models'
    #: costs.
    minima: tuple[Minimum, ...] = ()
    #: How many starts were tried.
    starts: int = 0

    @property
    def limits(self) -> tuple[LimitReport, ...]:
        """How the gain stands to each limit."""
        return () if self.verdict is None else self.verdict.limits

    @property
    def rank(self) -> Rank:
        """The key by which outcomes are sorted. All that break a limit count as breaking it alike."""
        return Rank(0.0 if all(limit.met for limit in self.limits) else 1.0, self.cost)

    def continuing(self, earlier: "Outcome") -> "Outcome":
        """This outcome of one run from an earlier search's best gain, with that search's minima."""
        count = earlier.minima[0].count if earlier.minima else 1
        best = Minimum(self.cost, self.gain, count)
        return replace(self, minima=(best, *earlier.minima[1:]), starts=earlier.starts)
