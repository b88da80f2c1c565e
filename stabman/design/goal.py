"""What a design minimizes, and how: the part of the search that differs between costs."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..caching import RecentCache, lazy
from ..checks import Array
from ..costs.problem import GainProblem
from ..errors import StabilizationError
from ..optimizers.base import Optimizer
from ..optimizers.bfgs import BFGS
from ..optimizers.qrnpo import QRNPO
from ..optimizers.result import Status
from ..systems.large import LargeLoop
from ..systems.plant import Plant
from .guesses import Tradeoff, neutral_tradeoff, random_guess, regulator_guess, zero_guess
from .homotopy import Stabilizer
from .limits import settle
from .setting import Setting
from .trail import Together, Trail

#: The stationarity at which a smooth design has converged: its cost is then right to about 12 digits.
TOLERANCE = 1e-6
#: The stationarity that ranks a start.
ROUGH = 1e-3
#: Up to this many states one more digit comes almost free.
SMALL = 20


class Goal(ABC):
    """A cost in a setting. It pickles without its problems, so it can go to workers and into a `Design`."""

    name: str
    impossible = "the plant cannot be stabilized"
    #: The stability margin that a start must have.
    margin = 0.0
    #: Whether the cost depends on the transfer function alone, so that a dense plant may be reduced.
    gains_by_reduction = False
    #: The most iterations for each of several starts, and for the best.
    exploring, finishing = 200, 5000

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    def __getstate__(self) -> dict[str, Any]:
        return {
            k: v
            for k, v in self.__dict__.items()
            if not isinstance(v, GainProblem | Stabilizer | RecentCache)
        }

    @lazy
    def problem(self) -> GainProblem:
        """The problem that the optimizers get."""
        return self.build_problem()

    @lazy
    def stabilizer(self) -> Stabilizer:
        """What turns a guess into a start."""
        return Stabilizer(self.setting)

    @abstractmethod
    def build_problem(self) -> GainProblem:
        """A new `problem`."""

    @abstractmethod
    def costs(self, K: Array) -> list[float]:
        """The verified cost on each plant."""

    def large_cost(self, loop: LargeLoop) -> float:
        """The cost of a large sparse plant's stable loop."""
        raise NotImplementedError

    def agrees(self, reduced: float, full: float) -> bool:
        """Whether a reduced model that gives this cost was good enough."""
        return abs(full - reduced) <= 1e-6 * abs(reduced)

    def explore(self, K: Array, trail: Trail) -> None:
        """Optimize far enough to rank this start."""
        trail.run(BFGS(tolerance=ROUGH, max_iterations=self.exploring), self.problem, K)

    def finish(self, K: Array, trail: Trail) -> None:
        """Optimize to the end: BFGS, and Newton steps if that does not get there."""
        small = self.setting.states <= SMALL
        trail.run(
            BFGS(tolerance=TOLERANCE / 10 if small else TOLERANCE, max_iterations=self.finishing),
            self.problem,
            K,
        )
        if self.problem._smooth and not trail.stopped and (trail.history[-1].stationarity or 0) > TOLERANCE:
            trail.run(QRNPO("euclidean", tolerance=TOLERANCE, max_iterations=30), self.problem, trail.gain)
        elif self.problem._smooth and not trail.stopped:
            trail.status = Status.CONVERGED

    def conclude(self, trails: list[Trail], together: Together) -> None:
        """Take the best of the explored starts, which come sorted by cost, to the end."""
        self.complete(trails[0])

    def complete(self, trail: Trail) -> None:
        """Take one start to its verified end."""
        self.finish(trail.gain, trail)
        self.verify(trail)

    def default_starts(self) -> int:
        """How many starts are cheap."""
        states = self.setting.states
        return 12 if states <= 30 else 6 if states <= 70 else 2 if states <= 130 else 1

    def admits(self, K: Array) -> bool:
        """Whether an optimizer can start from K."""
        return self.problem._evaluate(K).value < math.inf

    def admits_with_margin(self, K: Array) -> bool:
        """Whether K may be a start of our own making: `settle` lets a run keep its start's thin margin."""
        return self.admits(K) and self.setting.margin(K) >= self.stabilizer.thin

    def satisfied(self, best: Trail | None) -> bool:
        """Whether no more starts are needed than those asked for."""
        return best is not None

    def enough(self, best: Trail | None) -> bool:
        """Whether even those that remain can be skipped."""
        return False

    def closed_form(self) -> Array | None:
        """The optimal gain, where Riccati equations give it."""
        return None

    def lower_bound(self) -> float | None:
        """A cost that no controller can beat."""
        return None

    def stability_margin(self, K: Array) -> float:
        """The margin that a `Design` reports."""
        return self.setting.margin(K)

    def tradeoff(self, index: int) -> Tradeoff:
        """Regulator and estimator weights that resemble the cost on one plant."""
        return neutral_tradeoff(self.setting.given[index]._realization)

    def reported_plant(self, index: int) -> Plant:
        """The plant whose w and z `Design.closed_loop` has."""
        return self.setting.given[index]

    def failure(self, trails: list[Trail]) -> StabilizationError | None:
        """The error for a search without a result, if its cause is other than instability."""
        return None

    def lower_order(self) -> "Goal | None":
        """The same goal with one controller state less, if the structure leaves that state free."""
        setting = self.setting.one_order_less()
        return None if setting is None else self.in_setting(setting)

    def in_setting(self, setting: Setting) -> "Goal":
        """The same goal elsewhere."""
        goal = copy.copy(self)
        goal.setting = setting
        return goal

    def guess(self, number: int, random: np.random.Generator) -> Array:
        """The gain that the start of this number grows from."""
        setting, K = self.setting, None
        if number == 1:
            return zero_guess(setting)
        if number % 2 == 0:
            index = number // 2 % len(setting.given)
            tradeoff = (
                neutral_tradeoff(setting.given[index]._realization, random) if number else self.tradeoff(0)
            )
            K = regulator_guess(setting, tradeoff, index)
            if K is not None and not number and not setting.order and not self.admits(K):
                # A gentler version is often stabilizing, and a far better start than the homotopy's.
                gentler = (setting.structure.project(share * K) for share in (0.5, 0.2, 0.05))
                K = next(filter(self.admits, gentler), K)
        return random_guess(setting, random) if K is None else K

    def pursue(self, K: Array, trail: Trail, optimizer: Optimizer | None, *, alone: bool) -> None:
        """Take one start from its guess to a verified gain, if it can be stabilized."""
        if (start := self.stabilized(K, trail, alone=alone)) is None:
            return
        if optimizer is not None:
            trail.run(optimizer, self.problem, start)
        else:
            (self.finish if alone else self.explore)(start, trail)
        self.verify(trail)

    def stabilized(self, K: Array, trail: Trail, *, alone: bool) -> Array | None:
        """K if an optimizer can start from it, else a gain grown from it, or None."""
        if self.admits(K) if alone else self.admits_with_margin(K):
            return K
        found = self.stabilizer.run(K, aside := trail.aside())
        trail.stop_with(aside)
        return aside.gain if found and self.admits(aside.gain) else None

    def accurate(self, K: Array) -> bool:
        """Whether the cost at K survives rounding, given that the loop is well inside the stable region."""
        return True

    def verify(self, trail: Trail) -> None:
        """Leave the trail at a gain whose cost is accurate, with that cost and a status that fits."""
        settle(self.setting, trail, self.accurate)
        trail.cost = max(self.costs(trail.gain))
