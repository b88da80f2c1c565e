"""An iterate of `SQP`: the cost and the limits at one gain, and their pieces as the rows of a program."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...costs.evaluation import Evaluation, Pieces, heights
from ...linalg.spectrum import pole_sides
from ...systems.loop import Loop
from ..limits import Limits
from ..objective import Probe
from .subproblem import COST, LIMIT, WALL, Rows, Solution

#: A branch of a worst case has rows once it is within this share of the worst.
NEAR = 0.5
#: One step may leave a pole this share of its stability margin.
KEPT_MARGIN = 0.3
#: The least margin that a step aims at, as a share of the fastest pole. Below it costs lose their digits.
THINNEST = 1e-11
#: The same in absolute terms, as other software takes less for zero.
FLOOR = 1e-7

#: Which rows a step rested on: for each owner, the marks of its pieces.
Active = dict[int, list[object]]


class _Owner(NamedTuple):
    """A branch of the cost or of a limit. Its rows are its pieces less `base`, over `scale`."""

    evaluation: Evaluation
    kind: int
    base: float
    scale: float


class Site:
    """The cost and the limits at one gain. `violation` is measured from the limits' aims."""

    def __init__(self, probe: Probe, limits: Limits, least_scale: float) -> None:
        self.probe, self.limits, self._least_scale = probe, limits, least_scale
        self.scale = max(abs(probe.cost), least_scale * (not probe.evaluation.never_negative)) or 1.0
        self.found = [limit.evaluate(probe.point) for limit in limits.costs if probe.cost < math.inf]
        shares = [
            (at.value - limit.aim) / limit.unit for limit, at in zip(limits.costs, self.found, strict=False)
        ]
        self.violation = max([0.0, *shares])
        self.finite = probe.cost + self.violation < math.inf

    @property
    def excess(self) -> float:
        """The largest share by which a limit is broken."""
        return max(
            [0.0, *(limit.excess(at.value) for limit, at in zip(self.limits.costs, self.found, strict=True))]
        )

    def moved(self, step: Array) -> "Site":
        """The site one step away, within the bounds."""
        objective, x = self.probe.objective, self.probe.x + step
        if (box := self.limits.box) is None:
            return Site(objective.at(x), self.limits, self._least_scale)
        objective.check_time()
        K, reach = objective.point_of(x), 1e-11 * abs(objective.space.matrix(step))
        K = np.where(box.low + reach >= K, box.low, np.where(box.high - reach <= K, box.high, K))
        return Site(Probe(objective, objective.space.coordinates(K), K), self.limits, self._least_scale)

    def rise(self, other: "Site", penalty: float) -> float:
        """The change of the merit ``log(cost) + penalty log(1 + violation)``."""
        if not other.finite:
            return math.inf
        cost = math.log1p(max((other.probe.cost - self.probe.cost) / self.scale, -1 + 1e-15))
        return cost + penalty * (math.log1p(other.violation) - math.log1p(self.violation))

    @lazy
    def owners(self) -> list[_Owner]:
        """The branches of the cost, then those of each limit. Every site of a run has the same ones."""
        owners = [_Owner(at, COST, self.probe.cost, self.scale) for at in self.probe.evaluation.branches()]
        for limit, found in zip(self.limits.costs, self.found, strict=True):
            base, scale = limit.aim + self.violation * limit.unit, limit.unit * (1 + self.violation)
            owners += [_Owner(at, LIMIT, base, scale) for at in found.branches()]
        return owners

    @lazy
    def walls(self) -> list["_Wall"]:
        """The stability margin of each loop that must stay stable. Their numbers as owners are negative."""
        sets = [
            self.probe.objective.gains,
            *(limit.gains for limit in self.limits.costs if limit.gains is not None),
        ]
        K = self.probe.point
        return [
            _Wall(loop, partial(gains.pull, K)) for gains in sets for loop in gains.loops(K) if loop.defined
        ]

    def weighted(self, penalty: float) -> Iterator[tuple[Evaluation, float]]:
        """The branches that shape the metric, with weights that stand in for their multipliers."""
        for kind, share in ((COST, 1.0), (LIMIT, min(max(penalty, 0.2), 4.0) / 2)):
            ours = [
                (own, 1 + (own.evaluation.value - own.base) / own.scale)
                for own in self.owners
                if own.kind == kind
            ]
            top = sorted(ours, key=lambda pair: -pair[1])[:6]
            for own, height in top:
                yield own.evaluation, share * max(height, 0.3) ** 2 / (len(top) * own.scale)


class _Wall:
    """The poles of one loop that are nearest to instability."""

    def __init__(self, loop: Loop, pull: Callable[[Array], Array]) -> None:
        self._pull = pull
        self._poles, self._left, self._right = pole_sides(loop.F, loop.B, loop.C)
        self._domain, self._margins = loop.domain, -loop.domain.growth(self._poles)

    def pieces(self, marks: Sequence[object]) -> Pieces:
        """Each is at most 0 where its pole has the least margin that this step may leave it."""
        poles, margins, sizes = self._poles, self._margins, abs(self._domain.as_continuous(self._poles))
        old = cast(Sequence[tuple[complex, float]], marks)
        chosen = sorted(
            {*margins.argsort()[:3].tolist(), *(margins / (sizes + 1e-300)).argsort()[:2].tolist()}
        )
        k = np.array([abs(poles - pole).argmin() for pole, _ in old] + chosen)
        fastest = 1.0 if self._domain.discrete else sizes.max()
        floor = max(THINNEST * fastest, FLOOR * min(float(np.median(sizes)), 1.0))
        least = np.maximum(KEPT_MARGIN * margins[k], np.minimum(floor, margins[k]))
        gradients = (
            self._domain.outward(poles[k]).conj()[:, None, None]
            * self._left[k, :, None]
            * self._right[k, None]
        ).real
        return Pieces(
            least - margins[k],
            self._pull(gradients),
            list(zip(poles[k].tolist(), least.tolist(), strict=True)),
        )

    def shortfalls(self, marks: Sequence[object]) -> Array:
        """The values here of the pieces of the site before."""
        old = cast(Sequence[tuple[complex, float]], marks)
        return np.array([least - self._margins[abs(self._poles - pole).argmin()] for pole, least in old])


class Linearization:
    """The rows at a site. They begin with the pieces that the last step rested on, and grow by cuts."""

    def __init__(self, site: Site, active: Active) -> None:
        self.site, self._space = site, site.probe.objective.space
        self._parts: list[tuple[Array, Array, int]] = []
        self._marks: list[tuple[int, object]] = []
        self._present: list[int] = []
        self._rows: Rows | None = None
        #: For each owner of `active`, the gradients of the pieces that were followed here.
        self.followed: dict[int, Array] = {}
        self.walled = False
        for number, own in enumerate(site.owners):
            if number in active or own.evaluation.value - own.base > -NEAR * own.scale:
                self._admit(number, active.get(number, ()))
        if any(number < 0 for number in active):
            self.add_walls(active)

    def _admit(self, number: int, marks: Sequence[object]) -> None:
        own = self.site.owners[number]
        self._present.append(number)
        self.followed[number] = self._add(number, own.evaluation.pieces(marks), *own[1:])[: len(marks)]

    def _add(self, number: int, pieces: Pieces, kind: int, base: float, scale: float) -> Array:
        gradients = self._space.stacked(pieces.gradients)
        self._parts.append((np.minimum((pieces.values - base) / scale, 0.0), gradients / scale, kind))
        self._marks += [(number, mark) for mark in pieces.marks]
        self._rows = None
        return gradients

    def add_walls(self, active: Active) -> bool:
        """Give the slowest poles rows of their own. False if there is nothing to add."""
        if self.walled or not self.site.walls:
            return False
        for k, wall in enumerate(self.site.walls):
            marks = active.get(-1 - k, ())
            self.followed[-1 - k] = self._add(-1 - k, wall.pieces(marks), WALL, 0.0, 1.0)[: len(marks)]
        self.walled = True
        return True

    @property
    def rows(self) -> Rows:
        """The rows so far."""
        if self._rows is None:
            values, gradients, kinds = zip(*self._parts, strict=True)
            self._rows = Rows(
                np.concatenate(values),
                np.concatenate(gradients),
                np.array(kinds).repeat([len(part) for part in values]),
                -self.site.violation / (1 + self.site.violation),
            )
        return self._rows

    def cut(self, solution: Solution, allowance: float, trial: Site | None = None) -> bool:
        """Add pieces that the step lifts above the model by more than the allowance; whether there are
        any."""
        V, before = self._space.matrix(solution.step), len(self._marks)
        for number, own in enumerate(self.site.owners):
            level = own.base + own.scale * ((solution.s if own.kind else solution.t) + allowance)
            there = None if trial is None else trial.owners[number].evaluation
            if there is not None and there.value <= level:
                continue
            if number not in self._present:
                if there is not None:
                    self._admit(number, ())
            elif (found := own.evaluation.cuts(V, level, there)) is not None:
                high = np.flatnonzero(heights(found, V) > level)
                if len(high):
                    self._add(
                        number,
                        Pieces(
                            found.values[high], found.gradients[high], [found.marks[k] for k in high.tolist()]
                        ),
                        *own[1:],
                    )
        return len(self._marks) > before

    def borrow(self, trial: Site) -> None:
        """Take the gradients of a site that is next to this one, on the other side of a kink, as ours."""
        for number in self._present:
            own, there = self.site.owners[number], trial.owners[number].evaluation
            self._add(
                number, Pieces(np.array([own.evaluation.value]), there.gradient[None], [_BORROWED]), *own[1:]
            )

    def support(self, solution: Solution) -> tuple[Active, dict[int, list[int]]]:
        """The marks and the indices of the rows that have multipliers, by owner."""
        active: Active = {}
        indices: dict[int, list[int]] = {}
        for k in solution.multipliers.nonzero()[0].tolist():
            number, mark = self._marks[k]
            if mark is not _BORROWED:
                active.setdefault(number, []).append(mark)
                indices.setdefault(number, []).append(k)
        return active, indices

    def corrected(self, solution: Solution, trial: Site) -> Rows:
        """The rows, with the curvature that the active ones showed along a step added to their values."""
        rows, (active, indices) = self.rows, self.support(solution)
        values = rows.values.copy()
        for number, marks in active.items():
            if number < 0 and len(trial.walls) == len(self.site.walls):
                there = trial.walls[-1 - number].shortfalls(marks)
            elif number >= 0 and trial.finite:
                own = self.site.owners[number]
                there = (trial.owners[number].evaluation.followed(marks) - own.base) / own.scale
            else:
                continue
            values[indices[number]] = there - rows.gradients[indices[number]].dot(solution.step)
        return rows._replace(values=values)

    def gradient_change(
        self, solution: Solution, indices: dict[int, list[int]], after: "Linearization"
    ) -> Array:
        """That of the Lagrangian, with each piece followed to the next site."""
        change = np.zeros(len(solution.step))
        for number, rows in indices.items():
            scale = self.site.owners[number].scale if number >= 0 else 1.0
            change += solution.multipliers[rows].dot(
                after.followed[number] / scale - self.rows.gradients[rows]
            )
        return change

    def prices(self, solution: Solution) -> tuple[list[float], Array | None]:
        """How fast the cost falls as each limit rises, and as each entry's bound does."""
        totals = np.zeros(len(owners := self.site.owners))
        for (number, _), multiplier in zip(self._marks, solution.multipliers, strict=False):
            totals[max(number, 0)] += multiplier / owners[number].scale if number >= 0 else 0.0
        counts = [len(at.branches()) for at in (self.site.probe.evaluation, *self.site.found)]
        own, *others = np.add.reduceat(totals, np.cumsum([0, *counts[:-1]])).tolist()
        own, box, entries = own or 1 / self.site.scale, self.site.limits.box, None
        if box is not None and solution.prices is not None:
            entries = np.zeros(self._space.shape)
            entries.flat[box.entries] = solution.prices / own
        return [total / own for total in others], entries


_BORROWED = object()
