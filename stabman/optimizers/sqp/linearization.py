"""The rows of an `SQP` step's program: the pieces of the cost, of the limits and of stability.

Each row has a *source*: the index of its branch in the iterate, or ``~k`` for the k-th stability constraint.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...costs.evaluation import Pieces, heights
from .bundle import Bundle, Cut, Tangent, kink_is_near
from .iterate import Branch, Iterate
from .program import COST, STABILITY, Rows, Solution

#: A branch of a worst case gets rows once it is within this fraction of the worst.
NEAR = 0.5
#: An element of a large array function gets rows within this distance of the midpoint between its aim and the
#: worst.
NEAR_ELEMENT = 0.02


class Multipliers(NamedTuple):
    """How fast the cost falls as each side of each limit is loosened, and as each entry's bound rises."""

    of_sides: list[Array]
    of_bounds: Array | None


class Active(NamedTuple):
    """The rows of one source that have multipliers: their indices, and the marks of their pieces."""

    rows: list[int]
    marks: list[object]


#: The rows that a step rested on, by their source.
ActiveSet = dict[int, Active]


class Linearization:
    """The rows at an iterate. They begin with the pieces that the last step rested on, and grow by cuts."""

    def __init__(self, iterate: Iterate, before: ActiveSet, bundle: Bundle) -> None:
        self.iterate = iterate
        self.bundle = bundle
        self.constrains_stability = False
        #: For each source of `before`, the gradients of its pieces, followed to this iterate.
        self.followed: dict[int, Array] = {}
        self._space = iterate.evaluated.objective.space
        self._blocks: list[tuple[Array, Array]] = []
        self._kinds: list[int] = []
        #: For each row its source, the marks that came with it, and its place among them.
        self._origins: list[tuple[int, Sequence[object], int]] = []
        self._present: set[int] = set()
        self._rows: Rows | None = None

        for source, branch in enumerate(iterate.branches):
            if source in before:
                self._admit(source, before[source].marks)
            elif self._is_near(branch):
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

    def _is_near(self, branch: Branch) -> bool:
        if not branch.evaluation.one_of_many:
            return branch.height > -NEAR
        violation = self.iterate.violation
        return branch.height > -NEAR_ELEMENT - violation / (1 + violation) / 2

    def _admit(self, source: int, marks: Sequence[object]) -> None:
        self._present.add(source)
        pieces = self.iterate.branches[source].evaluation.pieces(marks)
        self.followed[source] = self._add(source, pieces)[: len(marks)]
        if source in self.bundle:
            self._add_cuts(source, list(self.bundle.cuts(source)))

    def _add_cuts(self, source: int, cuts: list[Cut]) -> None:
        branch = self.iterate.branches[source]
        values, gradients = self.bundle.rows(
            cuts, self.iterate.evaluated.x, branch.evaluation.value, branch.scale
        )
        self._append(source, values, gradients, cuts)

    def _add(self, source: int, pieces: Pieces) -> Array:
        """Append the pieces as rows, and return their unscaled gradients in coordinates."""
        gradients = self._space.stacked(pieces.gradients)
        self._append(source, pieces.values, gradients, pieces.marks)
        return gradients

    def _append(self, source: int, values: Array, gradients: Array, marks: Sequence[object]) -> None:
        kind = STABILITY
        base = 0.0
        scale = 1.0
        if source >= 0:
            _, kind, base, scale = self.iterate.branches[source]
        count = len(gradients)
        self._blocks.append((np.minimum((values - base) / scale, 0.0), gradients / scale))
        self._kinds += [kind] * count
        self._origins += [(source, marks, k) for k in range(count)]
        self._rows = None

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

    def explain(self, solution: Solution, allowance: float, trial: Iterate, *, everywhere: bool) -> bool:
        """Add the rows that a rejected trial shows to be missing, and say whether they explain its failure.

        They do if an element had no row, or a kink lies close by. The step was then wrong, and not too long.
        With `everywhere`, any branch is taken to hide kinks.
        """
        explained = False
        for source, branch in enumerate(self.iterate.branches):
            evaluation = branch.evaluation
            is_element = evaluation.one_of_many and source not in self._present
            hides_kinks = (everywhere or evaluation.may_hide_kinks) and source in self._present
            predicted = solution.t if branch.kind == COST else solution.s
            level = branch.base + branch.scale * (predicted + allowance)
            if not (is_element or hides_kinks) or trial.branches[source].evaluation.value <= level:
                continue
            if is_element:
                self._admit(source, ())
                explained = True
                continue
            here, there = self._tangent(source, self.iterate), self._tangent(source, trial)
            if (cut := self.bundle.add(source, here, there)) is not None:
                self._add_cuts(source, [cut])
                explained = explained or kink_is_near(here, there)
        return explained

    def _tangent(self, source: int, iterate: Iterate) -> Tangent:
        evaluation = iterate.branches[source].evaluation
        return Tangent(iterate.evaluated.x, evaluation.value, self._space.coordinates(evaluation.gradient))

    def moved_to(self, trial: Iterate, solution: Solution, active: ActiveSet) -> "Linearization":
        """The rows at the end of an accepted step. This iterate's own gradients become cuts."""
        if self.bundle:
            self.bundle.age(set(self.used_cuts(solution)))
        for source in active:
            if source >= 0 and (source in self.bundle or trial.branches[source].evaluation.may_hide_kinks):
                self.bundle.add(source, self._tangent(source, trial), self._tangent(source, self.iterate))
        return Linearization(trial, active, self.bundle)

    def used_cuts(self, solution: Solution) -> list[Cut]:
        """The bundle's cuts that have multipliers."""
        origins = (self._origins[row] for row in solution.multipliers.nonzero()[0].tolist())
        return [cut for _, marks, place in origins if isinstance(cut := marks[place], Cut)]

    def active_set(self, solution: Solution) -> ActiveSet:
        """The rows of pieces that have multipliers. A source that only has cuts with one is there too."""
        active: ActiveSet = {}
        for row in solution.multipliers.nonzero()[0].tolist():
            source, marks, place = self._origins[row]
            if source not in active:
                active[source] = Active([], [])
            if not isinstance(mark := marks[place], Cut):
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
            elif source in self.bundle and trial.finite:
                # The function's value does not tell which of its rows has curved, so all rise alike.
                _, _, base, scale = self.iterate.branches[source]
                own = [row for row, origin in enumerate(self._origins) if origin[0] == source]
                reached = (trial.branches[source].evaluation.value - base) / scale
                values[own] += reached - (rows.values + linear_change)[own].max()
                continue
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

    def multipliers(self, solution: Solution) -> Multipliers:
        """The program's multipliers, converted to the units of the cost and of the limits."""
        iterate = self.iterate
        of_branches = np.zeros(len(iterate.branches))
        for (source, _, _), multiplier in zip(self._origins, solution.multipliers, strict=False):
            if source >= 0:
                of_branches[source] += multiplier / iterate.branches[source].scale
        counts = [len(iterate.evaluated.evaluation.branches())]
        for limit, evaluation in zip(iterate.limits.costs, iterate.limit_evaluations, strict=True):
            counts.append(len(limit.sides(evaluation)))
        of_costs, *of_sides = np.split(of_branches, np.cumsum(counts[:-1], dtype=int))
        of_cost = of_costs.sum() or 1 / iterate.scale

        of_bounds = None
        if iterate.limits.box is not None and solution.bound_multipliers is not None:
            of_bounds = np.zeros(self._space.shape)
            of_bounds.flat[iterate.limits.box.entries] = solution.bound_multipliers / of_cost
        return Multipliers([each / of_cost for each in of_sides], of_bounds)
