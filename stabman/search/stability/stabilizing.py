"""The search for a stabilizing gain, with no other cost in mind."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from ...checks import Array
from ...costs.problem import GainProblem
from ...geometry.design_problem import DesignProblem
from ...optimizers.base import Optimizer
from ...optimizers.result import Status
from ...systems.forms import realization_of
from ...systems.reduction.sparse_loop import SparseLoop
from ..candidate import Candidate, Guess, Start
from ..constraints import DesignConstraints, largest_growth
from ..starts.regulators import neutral_weights
from ..starts.schedule import Schedule, usual_guesses
from ..supervisor import Supervisor
from ..task import Cost, LocalSolver, Task
from .homotopy import Stabilizer


def stabilizing_task(
    design_problem: DesignProblem, design_constraints: DesignConstraints, schedule: Schedule = usual_guesses
) -> "Task[Growth]":
    """The task that ends at the first gain that meets the constraints."""
    cost = Growth(design_problem, design_constraints=design_constraints)
    return Task(cost, partial(_guesses, schedule), _HomotopySolver, grows=False)


class Growth(Cost):
    """The spectral abscissa or radius."""

    name = "Stabilizing"
    margin_is_goal = True

    @property
    def boundary(self) -> float:
        """The cost on the stability boundary: an abscissa of 0, or a radius of 1."""
        return 1.0 if self.design_problem.dt else 0.0

    def build_problem(self) -> GainProblem:
        return largest_growth(self.design_problem)

    def values(self, K: Array) -> list[float]:
        return [self.boundary - loop.margin for loop in self.design_problem.loops(K)]

    def sparse_value(self, loop: SparseLoop) -> float:
        return self.boundary - loop.domain.margin(loop.poles)

    def admits(self, K: Array) -> bool:
        return Stabilizer(self.design_problem).holds(K) and self.has_digits(K)

    def agrees(self, reduced: float, full: float) -> bool:
        return full <= self.boundary - self.design_constraints.margin


def _guesses(schedule: Schedule, cost: Growth) -> Iterator[Guess]:
    weights = partial(neutral_weights, realization_of(cost.design_problem.given[0]))
    return schedule(cost, weights, True)


class _HomotopySolver(LocalSolver):
    def __init__(self, cost: Growth, optimizer: Optimizer | None, alone: bool) -> None:
        self._cost = cost
        self._stabilizer = Stabilizer(cost.design_problem, cost.design_constraints.margin, optimizer)

    def descend(self, start: Start, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        cost = self._cost
        box = self._cost.design_constraints.box
        K = start.gain() if box is None else box.nearest(start.gain())
        candidate = self._stabilizer.run(start.candidate(), K, supervisor)
        if box is not None and candidate.cost < 0 and not box.contains(candidate.gain):
            if candidate.stopped:
                candidate = replace(candidate, shortfall=candidate.cost)
            else:
                candidate = self._stabilizer.within(box, candidate, supervisor)

        # The homotopy's cost is the growth, and ours the abscissa or the radius.
        history = tuple(replace(record, cost=record.cost + cost.boundary) for record in candidate.history)
        candidate = replace(candidate, history=history, final=True).ending(Status.STALLED)
        if not history or not cost.admits(candidate.gain):
            return replace(candidate, cost=math.inf)
        violation = cost.limits.violation(candidate.gain)
        candidate = replace(candidate, cost=cost.value(candidate.gain), violation=violation)
        if candidate.shortfall is None and candidate.status is not Status.INTERRUPTED:
            return replace(candidate, status=Status.CONVERGED, sufficient=True)
        return candidate
