"""How many more starts are worth trying, from what those so far have found."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.design_problem import DesignProblem
from .pool import CandidatePool

#: No batch has more starts, so that any number of them fits in memory.
LARGEST_BATCH = 128
#: While there is no design, up to this multiple of the usual number of starts is tried.
PERSISTENCE = 6
#: The search gives up once this multiple of the usual number of starts has failed at one growth.
ALIKE_STARTS = 1.5
#: The failures at one growth must also be at least this fraction of all starts.
ALIKE_FRACTION = 0.8
#: Two growths count as equal if they agree to this relative tolerance.
ALIKE = 1e-2
#: A growth, or the difference of two, is zero if it is below this fraction of the plant's slowest rate.
MARGINAL = 1e-3


class Effort(NamedTuple):
    """What a problem can afford."""

    #: How many starts are always tried.
    starts: int
    #: Further starts are tried while the estimated fraction that would lead to an unseen minimum is above
    #: this.
    unseen: float
    #: The number of evaluations of the cost beyond which no further start is tried.
    budget: float
    #: The iterations after which a descent pauses to be ranked.
    round_steps: int


#: Pairs of an order, and the number of starts that are always tried up to that order.
USUAL_STARTS = ((25, 8), (70, 4), (100, 2), (300, 3), (math.inf, 1))
#: The efforts on a small plant.
SMOOTH = Effort(starts=0, unseen=1 / 45, budget=800, round_steps=40)
SMOOTH_DYNAMIC = Effort(starts=0, unseen=1 / 28, budget=1000, round_steps=100)
MINIMAX = Effort(starts=0, unseen=1 / 150, budget=1000, round_steps=21)
MINIMAX_DYNAMIC = Effort(starts=0, unseen=1 / 28, budget=500, round_steps=21)
#: Each resonance has a peak of its own, and each way to trade those peaks has a minimum.
RESONANT = Effort(starts=0, unseen=1 / 400, budget=1600, round_steps=30)
#: Gains that take turns can undo each other's work, so each pattern of their signs may have a minimum.
SWITCHED = Effort(starts=0, unseen=1 / 1000, budget=4000, round_steps=40)
#: The largest number of parameters at which a few starts cover the set.
FEW_PARAMETERS = 3
#: The value of `Effort.unseen` for such a problem.
FEW_PARAMETERS_UNSEEN = 1 / 28
#: A plant is resonant if it has at least this number of lightly damped modes.
RESONANCES = 2
#: The largest damping ratio of a lightly damped mode.
LIGHT_DAMPING = 0.15
#: The order at which an evaluation takes twice as long as on a small plant. Its time then grows with the
#: square of the order, as the products and factorizations get more efficient.
DOUBLING_STATES = 16
#: The evaluations that the race of the paused descents may take, as a multiple of the starts' allowance.
RACE_FRACTION = 1.0


def usual_effort(design_problem: DesignProblem, *, smooth: bool) -> Effort:
    """The effort for a design's plants. The budget is in evaluations, so it is the same on any machine."""
    if design_problem.is_switched:
        effort = SWITCHED
    elif design_problem.order:
        effort = SMOOTH_DYNAMIC if smooth else MINIMAX_DYNAMIC
    elif smooth:
        effort = SMOOTH
    else:
        effort = RESONANT if _is_resonant(design_problem) else MINIMAX
    # An evaluation of a plant's modes is as much work as one of a plant with so many more states.
    sizes = design_problem.states * np.sqrt([1, design_problem.loop_count / len(design_problem.given)])
    starts = min(next(count for most, count in USUAL_STARTS if size <= most) for size in sizes)
    if design_problem.structure.dimension <= FEW_PARAMETERS and not design_problem.is_switched:
        effort = effort._replace(unseen=FEW_PARAMETERS_UNSEEN)
    return effort._replace(starts=starts, budget=effort.budget / evaluation_weight(design_problem))


def evaluation_weight(design_problem: DesignProblem) -> float:
    """How many evaluations on one small plant take as long as one in this design problem."""
    return design_problem.loop_count * (1 + (design_problem.states / DOUBLING_STATES) ** 2)


def _is_resonant(design_problem: DesignProblem) -> bool:
    plant = design_problem.natural[0]
    poles = plant.domain.as_continuous(plant.poles)
    return int(np.count_nonzero(LIGHT_DAMPING * poles.imag > abs(poles.real))) >= RESONANCES


class Decision(NamedTuple):
    """How many starts come next, and why."""

    starts: int
    reason: str


@dataclass(frozen=True)
class StopRule:
    """The rule that decides on further starts. If the user gave a number of starts, it is `requested`."""

    effort: Effort
    requested: int | None
    #: The scale of the poles' growth.
    slowest_rate: Callable[[], float]

    def __call__(self, pool: CandidatePool) -> Decision:
        if self.requested is not None and pool.tried < self.requested:
            return Decision(min(self.requested - pool.tried, LARGEST_BATCH), "they were asked for")
        best = pool.best
        if pool.tried and (best is None or best.shortfall is not None):
            return self._without_design(pool)
        if self.requested is None:
            return self._from_evidence(pool)
        if best is not None and best.violation and self.requested == 1 and pool.tried <= self.effort.starts:
            return Decision(1, "the limits are not met yet")
        return Decision(0, "the starts that were asked for are done")

    def may_race(self, pool: CandidatePool) -> bool:
        """Whether paused descents may go on. They get as many evaluations as the starts could have."""
        return pool.evaluations - pool.first_evaluations < RACE_FRACTION * max(
            pool.first_evaluations, self.effort.budget
        )

    def _from_evidence(self, pool: CandidatePool) -> Decision:
        """Go on while an unseen minimum is likely, and the budget lasts.

        After n descents with w distinct ends, the unseen minima attract a fraction
        ``w (w + 1) / (n (n - 1))`` of the starts (Boender and Rinnooy Kan, "Bayesian stopping rules for
        multistart global optimization methods").
        """
        tried = pool.tried
        effort = self.effort
        # Batches double, so that later descents can end at the minima which earlier ones have found.
        batch = min(max(tried, 2), LARGEST_BATCH)
        if tried < effort.starts:
            return Decision(min(batch, effort.starts - tried), "it is too early to judge")

        w = max(len(pool.ends), 1)
        enough = math.ceil(0.5 + math.sqrt(0.25 + w * (w + 1) / effort.unseen))
        if tried >= enough:
            return Decision(0, f"{tried} starts have found only {w} minima, so another is unlikely")
        affordable = math.floor(tried * (effort.budget / max(pool.evaluations, 1) - 1))
        if affordable < 1:
            return Decision(0, f"{pool.evaluations} evaluations have used up the budget")
        return Decision(min(batch, enough - tried, affordable), f"{tried} starts have found {w} minima")

    def _without_design(self, pool: CandidatePool) -> Decision:
        usual = self.effort.starts
        if len(pool.errors) == pool.tried >= (self.requested or usual):
            return Decision(0, "every start has failed with an error")
        if pool.tried >= PERSISTENCE * max(usual, 2):
            return Decision(0, "no start could be stabilized")
        enough = max(ALIKE_STARTS * usual, 4)
        if len(pool.shortfalls) == pool.tried >= enough:
            least = min(pool.shortfalls)
            near = least + ALIKE * abs(least) + MARGINAL * self.slowest_rate()
            alike = sum(growth <= near for growth in pool.shortfalls)
            if alike >= max(enough, ALIKE_FRACTION * pool.tried):
                return Decision(0, f"the starts keep failing at the growth {least:.4g}, likely the least")
        return Decision(2, "there is no design yet")
