"""The rows of an `SQP` step's program: the pieces of the cost, of the limits and of stability.

Each row has a *source*: the index of its branch in the iterate, or ``~k`` for the k-th stability constraint.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...costs.evaluation import Pieces, heights
from .iterate import Iterate
from .program import COST, STABILITY, Rows, Solution

#: A branch of a worst case has rows once it is within this share of the worst.
NEAR = 0.5

_BORROWED = object()


class Active(NamedTuple):
    """The rows of one source that have multipliers: their indices, and the marks of their pieces."""

    rows: list[int]
    marks: list[object]


#: The rows that a step rested on, by their source.
ActiveSet = dict[int, Active]


class Linearization:
    """The rows at an iterate. They begin with the pieces that the last step rested on, and grow by cuts."""

    def __init__(self, iterate: Iterate, before: ActiveSet) -> None:
        self.iterate = iterate
        self.constrains_stability = False
        #: For each source of `before`, the gradients of its pieces, followed to this iterate.
        self.followed: dict[int, Array] = {}
        self._space = iterate.evaluated.objective.space
        self._blocks: list[tuple[Array, Array]] = []
        self._kinds: list[int] = []
        #: For each row its source, the marks that came with it, and its place among them.
        self._origins: list[tuple[int, Sequence[object], int]] = []
        self._present: list[int] = []
        self._rows: Rows | None = None

        for source, branch in enumerate(iterate.branches):
            if source in before:
                self._admit(source, before[source].marks)
            elif branch.height > -NEAR:
                self._admit(source, ())
        if min(before, default=0) < 0:
            self.constrain_stability(before)

    @property
    def rows(self) -> Rows:
        """The rows so far."""
        if self._rows is None:
            values, gradients = self._blocks[0]
            if len(self._blocks) > 1:
                values, gradients = map(np.concatenate, zip(*self._blocks, strict=True))
            violation = self.iterate.violation
            self._rows = Rows(values, gradients, np.array(self._kinds), -violation / (1 + violation))
        return self._rows

    def _admit(self, source: int, marks: Sequence[object]) -> None:
        self._present.append(source)
        pieces = self.iterate.branches[source].evaluation.pieces(marks)
        self.followed[source] = self._add(source, pieces)[: len(marks)]

    def _add(self, source: int, pieces: Pieces) -> Array:
        """Append the pieces as rows, and return their unscaled gradients in coordinates."""
        kind = STABILITY
        base = 0.0
        scale = 1.0
        if source >= 0:
            _, kind, base, scale = self.iterate.branches[source]
        gradients = self._space.stacked(pieces.gradients)
        count = len(gradients)
        self._blocks.append((np.minimum((pieces.values - base) / scale, 0.0), gradients / scale))
        self._kinds += [kind] * count
        self._origins += [(source, pieces.marks, k) for k in range(count)]
        self._rows = None
        return gradients

    def constrain_stability(self, before: ActiveSet) -> None:
        """Give the poles that are nearest to instability rows of their own, unless they have them."""
        if self.constrains_stability:
            return
        for k, constraint in enumerate(self.iterate.stability):
            marks = before[~k].marks if ~k in before else []
            self.followed[~k] = self._add(~k, constraint.pieces(marks))[: len(marks)]
            self.constrains_stability = True

    def cut(self, solution: Solution, allowance: float, trial: Iterate | None = None) -> bool:
        """Add the pieces that the step lifts above the model by more than the allowance, if there are any."""
        V = self._space.matrix(solution.step)
        count = len(self._origins)
        for source, branch in enumerate(self.iterate.branches):
            predicted = solution.t if branch.kind == COST else solution.s
            level = branch.base + branch.scale * (predicted + allowance)
            there = None if trial is None else trial.branches[source].evaluation
            if there is not None and there.value <= level:
                continue
            if source not in self._present:
                if there is not None:
                    self._admit(source, ())
            elif (cuts := branch.evaluation.cuts(V, level, there)) is not None:
                high = (heights(cuts, V) > level).nonzero()[0]
                if len(high):
                    marks = [cuts.marks[k] for k in high.tolist()]
                    self._add(source, Pieces(cuts.values[high], cuts.gradients[high], marks))
        return len(self._origins) > count

    def borrow(self, trial: Iterate) -> None:
        """Take the gradients of an iterate that is next to this one, across a kink, as ours."""
        for source in self._present:
            value = self.iterate.branches[source].evaluation.value
            gradient = trial.branches[source].evaluation.gradient
            self._add(source, Pieces(np.array([value]), gradient[None], [_BORROWED]))

    def active_set(self, solution: Solution) -> ActiveSet:
        """The rows that have multipliers."""
        active: ActiveSet = {}
        for row in solution.multipliers.nonzero()[0].tolist():
            source, marks, place = self._origins[row]
            if (mark := marks[place]) is _BORROWED:
                continue
            if source not in active:
                active[source] = Active([], [])
            active[source].rows.append(row)
            active[source].marks.append(mark)
        return active

    def corrected(self, solution: Solution, active: ActiveSet, trial: Iterate) -> Rows:
        """The rows, with the curvature that the active ones showed along a step added to their values."""
        rows = self.rows
        values = rows.values.copy()
        linear_change = rows.gradients.dot(solution.step)
        for source, (indices, marks) in active.items():
            if source < 0 and len(trial.stability) == len(self.iterate.stability):
                there = trial.stability[~source].followed(marks)
            elif source >= 0 and trial.finite:
                _, _, base, scale = self.iterate.branches[source]
                there = (trial.branches[source].evaluation.followed(marks) - base) / scale
            else:
                continue
            values.put(indices, there - linear_change.take(indices))
        return Rows(values, rows.gradients, rows.kinds, rows.floor)

    def lagrangian_gradients(
        self, solution: Solution, active: ActiveSet, after: "Linearization"
    ) -> tuple[Array, Array]:
        """The Lagrangian's gradient here, and with each active piece followed to the next iterate."""
        here, there = np.zeros((2, len(solution.step)))
        for source, (indices, _) in active.items():
            scale = self.iterate.branches[source].scale if source >= 0 else 1.0
            multipliers = solution.multipliers.take(indices)
            here += multipliers.dot(self.rows.gradients.take(indices, axis=0))
            there += multipliers.dot(after.followed[source]) / scale
        return here, there

    def multipliers(self, solution: Solution) -> tuple[list[float], Array | None]:
        """How fast the cost falls as each limit rises, and as each entry's bound does."""
        iterate = self.iterate
        of_branches = np.zeros(len(iterate.branches))
        for (source, _, _), multiplier in zip(self._origins, solution.multipliers, strict=False):
            if source >= 0:
                of_branches[source] += multiplier / iterate.branches[source].scale
        counts = [len(each.branches()) for each in (iterate.evaluated.evaluation, *iterate.limit_evaluations)]
        of_cost, *of_limits = np.add.reduceat(of_branches, np.cumsum([0, *counts[:-1]])).tolist()
        of_cost = of_cost or 1 / iterate.scale

        of_bounds = None
        if iterate.limits.box is not None and solution.bound_multipliers is not None:
            of_bounds = np.zeros(self._space.shape)
            of_bounds.flat[iterate.limits.box.entries] = solution.bound_multipliers / of_cost
        return [total / of_cost for total in of_limits], of_bounds
