"""What a front door hands to the search, and what it gets back.

Data flows one way: the search calls `Starts` for guesses and a `Method` to improve them, and both read the
`Cost`. A cost calls none of them, and nothing calls the search back.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ..caching import lazy
from ..checks import Array
from ..costs.combined import Over, as_over
from ..costs.problem import GainProblem
from ..geometry.setting import Setting
from ..optimizers.base import Optimizer
from ..optimizers.limits import Limits
from ..optimizers.result import Iteration, Status
from ..systems.reduction.sparse_loop import SparseLoop
from .demands import Demands, LimitReport
from .trajectory import Trajectory


class Cost(ABC):
    """What is minimized, in a setting. It pickles without what it has cached, so it can go to workers."""

    name: str
    #: Whether the cost depends on the transfer function alone, so that a dense plant may be reduced.
    reducible = False
    #: The share of the cost that is given up for a smaller gain, where the gain has no bound.
    concession = 0.0

    def __init__(self, setting: Setting, over: Over = "worst", demands: Demands | None = None) -> None:
        self.setting, self.over, self.demands = setting, as_over(over), demands or Demands()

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
        """New `limits`."""
        return self.demands.on(self.setting)

    @abstractmethod
    def build_problem(self) -> GainProblem:
        """A new `problem`."""

    @abstractmethod
    def values(self, K: Array) -> list[float]:
        """The verified cost on each plant."""

    def total(self, values: Sequence[float]) -> float:
        """The cost, from its value on each plant."""
        return max(values) if self.over == "worst" else sum(values) / len(values)

    def value(self, K: Array) -> float:
        """The verified cost."""
        return self.total(self.values(K))

    def sparse_value(self, loop: SparseLoop) -> float:
        """The cost of a large sparse plant's stable loop."""
        raise NotImplementedError

    def admits(self, K: Array) -> bool:
        """Whether an optimizer can start from K."""
        return self.problem.evaluate(K).value < math.inf

    def accurate(self, K: Array) -> bool:
        """Whether the cost at K survives rounding, given that the loop is well inside the stable region."""
        return True

    def plainly_attained(self, K: Array) -> bool:
        """Whether it is plain, without eigenvalues, that K is bounded and off the stability boundary."""
        return False

    def on(self, setting: Setting) -> Self:
        """The same cost in another setting."""
        cost = copy.copy(self)
        cost.setting = setting
        return cost


C = TypeVar("C", bound=Cost, contravariant=True)
#: Applies a step to each of the trajectories, in parallel if the design has workers.
Together = Callable[[Callable[[Trajectory], None], list[Trajectory]], None]


class Starts(Protocol[C]):
    """Where the search begins."""

    def count(self, cost: C) -> int:
        """How many starts are cheap."""

    def optimum(self, cost: C) -> Array | None:
        """The optimal gain, where equations give it and no search is needed."""

    def guess(self, cost: C, number: int, random: np.random.Generator) -> Array:
        """The gain that the start of this number grows from. It need not be stabilizing."""


class Method(Protocol[C]):
    """How a guess becomes a local optimum."""

    def explore(
        self, cost: C, K: Array, trajectory: Trajectory, optimizer: Optimizer | None, *, alone: bool
    ) -> None:
        """Take a guess to a verified gain: far enough to rank it, or to the end if it is `alone`."""

    def refine(self, cost: C, ranked: list[Trajectory], together: Together) -> None:
        """Take the best of the explored starts, which come sorted by cost, to the end."""


@dataclass(frozen=True)
class Task(Generic[C]):
    """A cost, its starts and its method."""

    cost: C
    starts: Starts[C]
    method: Method[C]
    #: Whether the first start that converges is the answer.
    any_will_do: bool = False
    #: Whether a dynamic controller also starts from the design of one order less.
    grows: bool = True

    def on(self, setting: Setting) -> Self:
        """The same task in another setting."""
        return replace(self, cost=self.cost.on(setting))


class Verdict(NamedTuple):
    """What a gain achieves on the full plants, and which of them is the worst."""

    cost: float
    margin: float
    worst: int


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best gain found. After Ctrl-C its status says so, and the front door raises."""

    gain: Array
    cost: float
    status: Status
    history: list[Iteration]
    #: Set if the search ran on other models, and the full plants have judged its result.
    verdict: Verdict | None = None
    limits: tuple[LimitReport, ...] = ()

    @property
    def standing(self) -> tuple[bool, float]:
        """The lower, the better."""
        return not all(limit.met for limit in self.limits), self.cost
