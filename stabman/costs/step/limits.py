"""Limits on a loop's step response, as the highest of smooth pieces: mostly its values at single times."""

import math
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ...caching import lazy
from ...checks import Array
from ..evaluation import Evaluation, Pieces
from ..peak.loop_metric import Channels, LoopEvaluation
from .curve import StepCurve

#: The half-width of the band that a response settles in, as a fraction of its final value.
BAND = 0.02
#: The fractions of the final value between which the rise time is measured.
RISE = (0.1, 0.9)
#: The number of crests and troughs that are pieces.
CRESTS = 6
#: A piece is given to the optimizer if it reaches this fraction of the highest.
HIGH = 0.3
#: A crest that stays below this fraction of its limit is ignored, unless there is no other.
FAINT = 1e-3
#: A crest whose time has changed by more than this fraction counts as another crest.
DRIFT = 0.3
#: A response decays if its final value is below this fraction of its peak.
DECAYED = 1e-7
#: An output follows an input if its final value is above this fraction of the largest for that input.
FOLLOWS = 1e-3

_Values = TypeVar("_Values", float, Array)


class StepLimits(NamedTuple):
    """The limits of `goals.StepResponse`. In discrete time the times count samples."""

    overshoot: float | None
    settling_time: float | None
    peak: float | None
    undershoot: float | None = None
    rise_time: float | None = None
    steady_state_error: float | None = None


class Kind(IntEnum):
    """The fields of `StepLimits`."""

    OVERSHOOT = 0
    SETTLING = 1
    PEAK = 2
    UNDERSHOOT = 3
    RISE = 4
    STEADY_STATE = 5


class _Mark(NamedTuple):
    """A limit, and the response, the side and the time at which it is tested."""

    kind: Kind
    output: int
    input: int
    sign: float
    time: float = 0.0

    @property
    def is_crest(self) -> bool:
        return self.kind < Kind.RISE

    @property
    def is_from_final(self) -> bool:
        """Whether the response is measured from its final value, and not from zero."""
        return self.kind in (Kind.OVERSHOOT, Kind.SETTLING)


class _Reference(NamedTuple):
    """The value that an input's responses are measured against. Its time is inf if it is a final one."""

    output: int
    time: float
    value: float


class StepLimitRatio(LoopEvaluation):
    """The largest fraction of a limit that a step response uses.

    Overshoot, undershoot and settling are relative to the largest final value of that input's responses. If
    all of them decay, settling is relative to their peak. A response that decays has no overshoot,
    undershoot or rise time.
    """

    def __init__(self, curve: StepCurve, limits: StepLimits, channels: Callable[[], Channels]) -> None:
        self.curve = curve
        self._limits = limits
        self._unscaled_channels = channels
        self._find_channels = self._scaled_channels
        self._references = [self._reference(j) for j in range(curve.final.shape[1])]
        self._known: dict[_Mark, tuple[float, Array]] = {}

        tests = list(self._tests())
        #: The fraction that each mark has.
        self.fractions = {mark: self._piece(mark)[0] for mark in tests if not mark.is_crest}
        self.fractions |= self._highest_crests([mark for mark in tests if mark.is_crest])
        self.value = max([*self.fractions.values(), 0.0])

    def unit(self, kind: Kind, j: int) -> float:
        """How far a response to an input may go: from its final value, or from zero."""
        if kind is Kind.PEAK:
            return self._limits.peak or 0.0
        fraction = BAND if kind is Kind.SETTLING else self._limits[kind] or 0.0
        return fraction * abs(self._references[j].value)

    def _tests(self) -> Iterator[_Mark]:
        """Each limit that is given, on each response and side that it applies to."""
        final = self.curve.final
        for kind in Kind:
            for i, j in np.ndindex(*final.shape) if self._limits[kind] is not None else ():
                reference = self._references[j]
                follows = reference.time == math.inf and abs(final[i, j]) > FOLLOWS * abs(reference.value)
                forward = math.copysign(1, final[i, j])
                if kind in (Kind.SETTLING, Kind.PEAK, Kind.STEADY_STATE):
                    yield _Mark(kind, i, j, 1.0)
                    yield _Mark(kind, i, j, -1.0)
                elif follows and kind is Kind.UNDERSHOOT:
                    yield _Mark(kind, i, j, -forward)
                elif follows:
                    yield _Mark(kind, i, j, forward)

    def _earliest(self, mark: _Mark) -> float:
        return (self._limits.settling_time or 0.0) if mark.kind is Kind.SETTLING else 0.0

    def _reference(self, j: int) -> _Reference:
        curve = self.curve
        final = curve.final[:, j]
        sizes = abs(curve.values[:, :, j])
        if abs(final).max() >= DECAYED * sizes.max():
            i = int(abs(final).argmax())
            return _Reference(i, math.inf, float(final[i]) or 1.0)
        k, i = divmod(int(sizes.argmax()), len(final))
        return _Reference(i, *curve.crest(i, j, np.sign(curve.values[k, i, j]), k, 0.0))

    def _fraction(self, mark: _Mark, y: _Values) -> _Values:
        origin = self.curve.final.item(mark.output, mark.input) if mark.is_from_final else 0.0
        return mark.sign * (y - origin) / self.unit(mark.kind, mark.input)

    def _highest_crests(self, marks: list[_Mark]) -> dict[_Mark, float]:
        """Locate the crests that use most of their limits, and return the fraction that each uses."""
        candidates = sorted((crest for mark in marks for crest in self._crests(mark)), reverse=True)
        found: dict[_Mark, float] = {}
        for count, (bound, mark, k) in enumerate(candidates):
            # A bound may be loose, so the highest crest can come late in this order.
            if count >= CRESTS and bound <= max(found.values()):
                break
            time, y = self.curve.crest(mark.output, mark.input, mark.sign, k, self._earliest(mark))
            found[mark._replace(time=time)] = self._fraction(mark, y)
        return dict(sorted(found.items(), key=lambda crest: -crest[1])[:CRESTS])

    def _crests(self, mark: _Mark) -> list[tuple[float, _Mark, int]]:
        """For each local maximum of the samples, a bound on the crest's height, the mark and the index."""
        first = int(np.searchsorted(self.curve.times, self._earliest(mark)))
        fractions = self._fraction(mark, self.curve.values[first:, mark.output, mark.input])
        padded = np.concatenate([[-math.inf], fractions, [-math.inf]])
        tops = np.flatnonzero((fractions > padded[:-2]) & (fractions >= padded[2:]))
        heights = _crest_heights(self.curve.times[first:], fractions, tops)
        chosen = np.flatnonzero(heights > FAINT) if heights.max() > FAINT else [heights.argmax()]
        return [(float(heights[k]), mark, first + int(tops[k])) for k in chosen]

    def _scaled_channels(self) -> Channels:
        own = self._unscaled_channels()
        largest = max(abs(reference.value) for reference in self._references)
        unit = max(self._limits.peak or 0.0, 0.3 * largest)
        return own._replace(T12=lambda frequencies: own.T12(frequencies) / unit)

    @lazy
    def gradient(self) -> Array:
        own = self.pieces()
        return own.gradients[own.values.argmax()]

    def pieces(self, marks: Sequence[object] = ()) -> Pieces:
        followed = [self._moved(mark) for mark in cast(Sequence[_Mark], marks)]
        high = [mark for mark, fraction in self.fractions.items() if fraction >= HIGH * self.value]
        # Where no limit applies, a piece of no side keeps the value 0.
        own = high or list(self.fractions)[:1] or [_Mark(Kind.PEAK, 0, 0, 0.0)]
        return self._pieces(followed + own)

    def cuts(self, V: Array, level: float, trial: Evaluation | None = None) -> Pieces | None:
        fractions = trial.fractions if isinstance(trial, StepLimitRatio) else {}
        high = [mark for mark, fraction in fractions.items() if fraction > level]
        return self._pieces(high) if high else None

    def _moved(self, old: _Mark) -> _Mark:
        """The crest that an old one has become, or its own time if it is gone."""
        alike = [mark for mark in self.fractions if mark._replace(time=old.time) == old]
        near = [mark for mark in alike if abs(mark.time - old.time) <= DRIFT * old.time]
        return min(near, key=lambda mark: abs(mark.time - old.time), default=old)

    def _pieces(self, marks: list[_Mark]) -> Pieces:
        values, gradients = zip(*map(self._piece, marks), strict=True)
        return Pieces(np.array(values), np.array(gradients), marks)

    def _piece(self, mark: _Mark) -> tuple[float, Array]:
        """A mark's fraction, and its gradient."""
        if mark not in self._known:
            if not mark.sign:
                self._known[mark] = 0.0, 0 * self.curve.final_gradient(0, 0)
            elif mark.is_crest:
                self._known[mark] = self._crest_piece(mark)
            elif mark.kind is Kind.RISE:
                self._known[mark] = self._rise_piece(mark)
            else:
                self._known[mark] = self._steady_piece(mark)
        return self._known[mark]

    def _crest_piece(self, mark: _Mark) -> tuple[float, Array]:
        curve = self.curve
        kind, i, j, sign, time = mark
        fraction = self._fraction(mark, curve.derivatives(i, j, time)[0])
        gradient = curve.gradient(i, j, time)
        if mark.is_from_final:
            gradient = gradient - curve.final_gradient(i, j)
        gradient = sign * gradient / self.unit(kind, j)
        if kind is Kind.PEAK:
            return fraction, gradient
        # The unit moves with the reference.
        output, when, reference = self._references[j]
        of_reference = (
            curve.final_gradient(output, j) if when == math.inf else curve.gradient(output, j, when)
        )
        return fraction, gradient - fraction / reference * of_reference

    def _rise_piece(self, mark: _Mark) -> tuple[float, Array]:
        limit = cast(float, self._limits.rise_time)
        (begins, early), (ends, late) = (self.curve.crossing(mark.output, mark.input, each) for each in RISE)
        return (ends - begins) / limit, (late - early) / limit

    def _steady_piece(self, mark: _Mark) -> tuple[float, Array]:
        """The steady-state error over its limit, and its gradient.

        Output i should end at 1 for input i, and else at 0.
        """
        _, i, j, sign, _ = mark
        factor = sign / cast(float, self._limits.steady_state_error)
        wanted = 1.0 if i == j else 0.0
        return factor * (self.curve.final.item(i, j) - wanted), factor * self.curve.final_gradient(i, j)


def _crest_heights(times: Array, values: Array, tops: Array) -> Array:
    """How high the curve may be next to each local maximum of its samples.

    Under a tight limit, a crest can break it while its samples are all far below. A parabola through three
    samples rises above the highest by at most its bend times an eighth of the squared longer step. Twice
    that is allowed for.
    """
    heights = values[tops]
    is_inner = (tops > 0) & (tops < len(values) - 1)
    around = tops[is_inner, None] + [-1, 0, 1]
    steps = np.diff(times[around]) + 1e-300
    slopes = np.diff(values[around]) / steps
    bends = 2 * (slopes[:, 0] - slopes[:, 1]) / steps.sum(axis=1)
    rises = bends * steps.max(axis=1) ** 2 / 4
    # Across a jump, which has a sample on each side, the bend is nearly infinite and means nothing.
    heights[is_inner] += np.minimum(rises, np.ptp(values[around], axis=1))
    return heights
