"""A limit that keeps each element of a user's function within an interval."""

import copy
import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from ..caching import RecentCache, lazy
from ..checks import Array
from ..costs.evaluation import Evaluation
from ..costs.function import ArrayFunction, Element, Elements
from ..errors import MalformedFunction
from ..geometry.sets import GainSet
from ..linalg.dense import norm
from .limits import ACTIVE, INSET, SLACK, Limit, Side, Standing

#: An equality is steered into a band of this half-width, as the program's solver needs some room.
BAND = 1e-10
#: A limit of zero has no size of its own, so it is met to this fraction of the function's scale. So is an
#: equality.
ZERO_SLACK = 1e-7
#: A limit below this fraction of the function's scale is too small to serve as its unit.
NEGLIGIBLE_LEVEL = 1e-3
#: The relative length of the differences that measure a function's scale.
PROBE = 1e-4
#: The number of random directions for those differences.
PROBES = 2
#: A gain's norm counts as at least this fraction of the typical one, so that the zero gain has a scale too.
MIN_GAIN = 1e-3
#: The units of a run are renewed once they are off by this factor.
STALE = 3
#: With more sides than this, each run of neighbours is represented by its worst, as a function with kinks.
MAX_SIDES = 20_000
RUNS = 32


class _Sides(NamedTuple):
    """The finite ends of the intervals. The sign is +1 for an upper end, and -1 for a lower one."""

    elements: Array
    signs: Array
    levels: Array
    widths: Array


class IntervalLimit(Limit):
    """``low <= function(K) <= high``, element by element. Where the two are equal it is an equality.

    A side is measured in its level. Where that is zero it is measured in the function's *scale*: how much the
    function changes when the gain changes by its own size. So no result depends on the function's units.
    """

    _aims: Array

    def __init__(
        self,
        function: ArrayFunction,
        low: Array,
        high: Array,
        *,
        typical_gain: float,
        gains: GainSet,
        linear: bool = False,
    ) -> None:
        self.name = function.name
        self.evaluate = self._function = function
        self.gains = gains
        self._low = low
        self._high = high
        self._min_gain = MIN_GAIN * typical_gain
        self._linear = linear
        #: The elements' scales at one gain that all starts share, so that their violations can be compared.
        self._reference: Array | None = None
        #: The sides' units in this run, once `near` has set them.
        self._units: Array | None = None
        self._scales = RecentCache[Array](2)

    def refer_to(self, gains: Iterable[Array]) -> None:
        """Take the reference, if one is needed, at the first gain where the function is finite."""
        if not ((self._low == 0) | (self._high == 0) | (self._low == self._high)).any():
            return
        for K in gains:
            with suppress(Exception):  # the starts will report a function that fails
                found = self.evaluate(K)
                if isinstance(found, Elements):
                    self._reference = self._scale(found)
                    return

    def near(self, K: Array) -> Limit:
        found = self.evaluate(K)
        if not isinstance(found, Elements):
            return self
        sides = self._sides
        units = self._units_at(found)
        if self._units is not None and (abs(np.log(units / self._units)) < math.log(STALE)).all():
            return self

        limit = copy.copy(self)
        adapts = (units != abs(sides.levels)).any()
        # The aim is just inside the interval, or just outside one that has no inside.
        insets = np.minimum(INSET * units, sides.widths / 4 - BAND * units)
        vars(limit).update(_units=units, _aims=sides.signs * sides.levels - insets, adapts=adapts)
        return limit

    def sides(self, evaluation: Evaluation) -> list[Side]:
        assert self._units is not None
        found = cast(Elements, evaluation)
        leaders = self._leaders(found)
        columns = self._sides.elements, self._sides.signs, self._aims, self._units
        is_linear = self._linear and len(leaders) == len(self._aims)
        return [
            Side(Element(found, element, sign, linear=is_linear), aim, unit)
            for element, sign, aim, unit in zip(
                *(column[leaders].tolist() for column in columns), strict=True
            )
        ]

    def _leaders(self, found: Elements) -> Array:
        """The indices of the sides that an optimizer sees; see `MAX_SIDES`."""
        indices = np.arange(len(self._sides.levels))
        if len(indices) <= MAX_SIDES:
            return indices
        overshoots = self._overshoots(found) / (1.0 if self._units is None else self._units)
        return np.array([run[overshoots[run].argmax()] for run in np.array_split(indices, RUNS)])

    def distance(self, evaluation: Evaluation) -> float:
        if not isinstance(evaluation, Elements):
            return math.inf
        assert self._units is not None
        values = self._sides.signs * evaluation.values[self._sides.elements]
        return float(((values - self._aims) / self._units).max(initial=-math.inf))

    def overrun(self, evaluation: Evaluation) -> float:
        if not isinstance(evaluation, Elements):
            return math.inf
        sides = self._sides
        overshoots = self._overshoots(evaluation)
        broken = overshoots > SLACK * abs(sides.levels)
        if not broken.any():
            return 0.0
        references = 1.0 if self._reference is None else self._reference[sides.elements]
        # The scale costs further calls, so it is asked for only where it could decide.
        doubtful = broken & self._by_scale & (overshoots < NEGLIGIBLE_LEVEL * references)
        if doubtful.any():
            broken &= ~doubtful | (overshoots > ZERO_SLACK * self._scale(evaluation)[sides.elements])
        units = np.where(sides.levels == 0, references, abs(sides.levels))
        return float((overshoots / (units + 1e-300))[broken].max(initial=0.0))

    def multiplier(self, evaluation: Evaluation, of_sides: Array) -> float | Array:
        return self._of_elements(self._spread(cast(Elements, evaluation), of_sides))

    def _spread(self, found: Elements, of_leaders: Array) -> Array:
        """The multipliers of all sides, given the multipliers of the sides that `_leaders` has chosen."""
        return np.bincount(self._leaders(found), of_leaders, len(self._sides.levels))

    def _of_elements(self, of_sides: Array) -> float | Array:
        sides = self._sides
        return self._shaped(np.bincount(sides.elements, sides.signs * of_sides, self._count) + 0.0)

    def standing(self, evaluation: Evaluation, of_sides: Array | None) -> Standing:
        if not isinstance(evaluation, Elements):
            return Standing(math.inf, float(self._high.min()), math.nan, True)
        active = self._overshoots(evaluation) >= -ACTIVE * self._units_at(evaluation)
        known = math.nan if of_sides is None else self._spread(evaluation, of_sides)
        multiplier = self._of_elements(np.where(active, known, 0.0))
        low, high = self._interval
        nearer = np.where(evaluation.values - low < high - evaluation.values, low, high)
        return Standing(self._shaped(evaluation.values), self._shaped(nearer), multiplier, bool(active.any()))

    @property
    def _count(self) -> int:
        assert self._function.shape is not None
        return math.prod(self._function.shape)

    def _shaped(self, elements: Array) -> float | Array:
        """The elements in the function's shape.

        A single element with a number as its limit becomes a number.
        """
        if self._count == 1 and not self._high.ndim:
            return elements.item()
        return elements.reshape(cast(tuple[int, ...], self._function.shape) or (1,)).copy()

    @lazy
    def _interval(self) -> tuple[Array, Array]:
        """The two ends for each element. The function's shape is known once it has been called."""
        shape = self._function.shape
        for ends in (self._low, self._high):
            if ends.size != 1 and ends.shape not in (shape, (self._count,)):
                raise MalformedFunction(
                    f"{self.name} returns shape {shape}, and its limit has shape {ends.shape}; expected one "
                    "number, or one for each element"
                )
        return np.resize(self._low, self._count), np.resize(self._high, self._count)

    @lazy
    def _sides(self) -> _Sides:
        low, high = self._interval
        upper = np.flatnonzero(high < math.inf)
        lower = np.flatnonzero(low > -math.inf)
        elements = np.concatenate([upper, lower])
        signs = np.concatenate([np.ones(len(upper)), -np.ones(len(lower))])
        return _Sides(elements, signs, np.concatenate([high[upper], low[lower]]), (high - low)[elements])

    @property
    def _by_scale(self) -> Array:
        """The sides that are met up to a fraction of the function's scale."""
        return (self._sides.levels == 0) | (self._sides.widths == 0)

    def _units_at(self, found: Elements) -> Array:
        levels = abs(self._sides.levels)
        scales = np.maximum(self._scale(found)[self._sides.elements], abs(self._overshoots(found)))
        units = np.where(levels > NEGLIGIBLE_LEVEL * scales, levels, scales)
        return np.where(units > 0, units, 1.0)

    def _overshoots(self, found: Elements) -> Array:
        sides = self._sides
        return sides.signs * (found.values[sides.elements] - sides.levels)

    def _scale(self, found: Elements) -> Array:
        """About ``|gradient| |K|`` for each element. Random directions give that for all elements at once."""

        def measure() -> Array:
            space = self._function.space
            size = max(norm(found.K), self._min_gain)
            directions = np.random.default_rng(0).standard_normal((PROBES, space.dimension))
            changes = [np.zeros_like(found.values)]
            for direction in directions:
                step = PROBE * size * space.matrix(direction)
                beside = self._function.values(found.K + step)
                if beside is None:
                    beside = self._function.values(found.K - step)
                if beside is not None:
                    changes.append(abs(beside - found.values) / PROBE)
            return np.max(changes, axis=0)

        return self._scales.get(found.K.tobytes(), measure)
