"""Limits on a loop's true step response, as the highest of smooth pieces: its values at single times."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np
import scipy.linalg

from ...caching import lazy
from ...checks import Array
from ...linalg.dense import norm
from ...systems.algebra import diagonal
from ...systems.loop import Loop
from ...systems.norms.transfer import Transfer
from ...systems.realization import state_scale
from ..evaluation import Evaluation, Pieces
from .loop_metric import Channels, LoopEvaluation, channels_of

#: The half-width of the band that a response settles in, as a share of its final value.
BAND = 0.02
#: How many crests and troughs are pieces, and the most times at which a response is computed.
CRESTS = 6
MOST_TIMES = 1 << 16


_Values = TypeVar("_Values", float, Array)


class StepLimits(NamedTuple):
    """The allowed overshoot, the time by which it has settled (in samples if discrete), and magnitude."""

    overshoot: float | None
    settling_time: float | None
    peak: float | None


class _Mark(NamedTuple):
    """A field of `StepLimits`, and the entry, side and time at which it is tested."""

    kind: int
    output: int
    input: int
    sign: float
    time: float


class StepCurve:
    """The step responses of a stable loop, on times that resolve each mode for as long as it lasts."""

    def __init__(self, loop: Loop, poles: Array, also: float | None = None) -> None:
        n, w = loop.B1.shape
        self._loop = loop
        scale = state_scale(loop.F, loop.B1, loop.C1)
        # The step is one more state, so the response is a free motion.
        self._A = np.zeros((n + w, n + w))
        self._A[:n] = np.hstack([loop.F * scale, loop.B1]) / scale[:, None]
        self._A[n:, n:] = loop.domain.discrete * np.eye(w)
        self._C = np.hstack([loop.C1 * scale, loop.D11])
        self._start = np.eye(n + w, w, -n)
        self._into = np.pad(loop.B / scale[:, None], ((0, w), (0, 0)))
        self._out = np.hstack([loop.C * scale, loop.D21])
        self._static = np.linalg.inv(loop.domain.discrete * np.eye(n) - self._A[:n, :n])
        self._rest = np.vstack([self._static @ self._A[:n, n:], np.eye(w)])
        self.final = self._C @ self._rest
        self.times, states = self._sweep(loop.domain.as_continuous(poles))
        if also is not None:
            k = int(np.searchsorted(self.times, also))
            self.times = np.insert(self.times, k, also)
            states = np.insert(states, k, self._flow(self._A, also) @ self._start, axis=0)
        self.values = self._C @ states

    def _flow(self, A: Array, time: float) -> Array:
        if self._loop.domain.discrete:
            return np.linalg.matrix_power(A, int(time))
        return scipy.linalg.expm(A * time)

    def _sweep(self, rates: Array) -> tuple[Array, Array]:
        step = 1.0 if self._loop.domain.discrete else 0.1 / abs(rates).max()
        flow = self._flow(self._A, step)
        lives = 18 / -rates.real
        times = [np.zeros(1)]
        states = [self._start[None]]
        count = 0
        while (now := times[-1][-1]) < lives.max():
            fine = 0.6 / (abs(rates.imag[lives > now]).max() + 1e-300)
            doublings = 3 if 2 * step <= fine or count > MOST_TIMES else 7
            block = flow @ states[-1][-1:]
            power = flow
            for _ in range(doublings):
                block = np.concatenate([block, power @ block])
                power = power @ power
            times.append(now + step * np.arange(1, len(block) + 1))
            states.append(block)
            count += len(block)
            if doublings == 3:
                step = 2 * step
                flow = flow @ flow
        return np.concatenate(times), np.concatenate(states)

    def crest(self, i: int, j: int, sign: float, k: int, earliest: float) -> tuple[float, float]:
        """The time and the value of the crest of ``sign y`` next to the k-th time."""
        time = float(self.times[k])
        value = float(self.values[k, i, j])
        if k == len(self.times) - 1:
            return time, value
        low = max(self.times[max(k - 1, 0)], earliest)
        high = self.times[k + 1]
        discrete = self._loop.domain.discrete
        rate = self._A - discrete * np.eye(len(self._A))
        for _ in range(4):  # Newton's method
            x = self._flow(self._A, time) @ self._start[:, j]
            value, slope, bend = (float(self._C[i] @ v) for v in (x, rate @ x, rate @ (rate @ x)))
            if sign * bend < 0:
                following = min(max(time - slope / bend + 0.5 * discrete, low), high)
            else:
                following = time
            following = round(following) if discrete else following
            if abs(following - time) <= 1e-5 * (high - low):
                return time, value
            time = following
        return time, self.at(i, j, time)

    def at(self, i: int, j: int, time: float) -> float:
        """One entry at any time."""
        return float(
            self.final[i, j]
            if time == math.inf
            else self._C[i] @ self._flow(self._A, time) @ self._start[:, j]
        )

    def gradient(self, i: int, j: int, time: float) -> Array:
        """That of `at`, in the gain. Van Loan's block matrix gives the flow's derivative."""
        n = len(self._static)
        D12 = self._loop.D12[i]
        if time == math.inf:
            return -np.outer(
                self._C[i, :n] @ self._static @ self._into[:n] + D12, self._out @ self._rest[:, j]
            )
        size = len(self._A)
        unit = norm(self._C[i]) * (time or 1.0) or 1.0
        whole = diagonal(self._A, self._A)
        whole[:size, size:] = np.outer(self._start[:, j], self._C[i] / unit)
        flow = self._flow(whole, time)
        return -(unit * self._out @ flow[:size, size:] @ self._into).T - np.outer(
            D12, self._out @ flow[:size, :size] @ self._start[:, j]
        )


class StepShare(LoopEvaluation):
    """The largest share of a limit that a step response uses.

    Overshoot and settling are relative to the largest final value of that input's responses. If all of them
    die away, settling is relative to their peak. A response that dies away has no overshoot.
    """

    def __init__(self, loop: Loop, T: Transfer, limits: StepLimits) -> None:
        self._loop = loop
        self._T = T
        self._limits = limits
        self.curve = curve = StepCurve(loop, T.poles, limits.settling_time)
        self._references = [self._reference(j) for j in range(curve.final.shape[1])]
        found = []
        for kind, i, j in np.ndindex(3, *curve.final.shape):
            _, when, reference = self._references[j]
            ends_apart = when == math.inf and abs(curve.final[i, j]) > 1e-3 * abs(reference)
            if limits[kind] is not None and (kind or ends_apart):
                for sign in (1.0, -1.0) if kind else (math.copysign(1, curve.final[i, j]),):
                    found += self._crests(_Mark(kind, i, j, sign, 0.0))
        self._marks = []
        values = []
        for _, mark, k in sorted(found, reverse=True)[:CRESTS]:
            time, y = curve.crest(mark.output, mark.input, mark.sign, k, self._earliest(mark))
            self._marks.append(mark._replace(time=time))
            values.append(self._share(mark, y))
        self.value = max([*values, 0.0])
        self._values = values
        self._find_channels = self._scaled_channels

    def _earliest(self, mark: _Mark) -> float:
        return self._limits.settling_time or 0.0 if mark.kind == 1 else 0.0

    def _reference(self, j: int) -> tuple[int, float, float]:
        """The output, time and value that an input's responses are measured against."""
        final = self.curve.final[:, j]
        sizes = abs(self.curve.values[:, :, j])
        if abs(final).max() >= 1e-7 * sizes.max():
            i = int(abs(final).argmax())
            return i, math.inf, float(final[i]) or 1.0
        k, i = divmod(int(sizes.argmax()), len(final))
        return i, *self.curve.crest(i, j, np.sign(self.curve.values[k, i, j]), k, 0.0)

    def unit(self, kind: int, j: int) -> float:
        """How far a response to an input may go: from its final value, or for the peak from 0."""
        if kind < 2:
            return (self._limits.overshoot or 0.0, BAND)[kind] * abs(self._references[j][2])
        return self._limits.peak or 0.0

    def _share(self, mark: _Mark, y: _Values) -> _Values:
        return (
            mark.sign
            * (y - (mark.kind < 2) * self.curve.final.item(mark[1:3]))
            / self.unit(mark.kind, mark.input)
        )

    def _crests(self, mark: _Mark) -> list[tuple[float, _Mark, int]]:
        first = int(np.searchsorted(self.curve.times, self._earliest(mark)))
        shares = self._share(mark, self.curve.values[first:, mark.output, mark.input])
        padded = np.concatenate([[-math.inf], shares, [-math.inf]])
        tops = np.flatnonzero((shares > padded[:-2]) & (shares >= padded[2:]) & (shares > 1e-3))
        if len(tops):
            tops = tops[np.argsort(-shares[tops])[:CRESTS]]
        else:
            tops = shares.argmax(keepdims=True)
        return [(float(shares[k]), mark, first + k) for k in tops.tolist()]

    def _scaled_channels(self) -> Channels:
        own = channels_of(self._loop, self._T)
        unit = max(self._limits.peak or 0.0, 0.3 * max(abs(value) for _, _, value in self._references))
        return own._replace(T12=lambda frequencies: own.T12(frequencies) / unit)

    @lazy
    def gradient(self) -> Array:
        own = self.pieces()
        return own.gradients[own.values.argmax()]

    def pieces(self, marks: Sequence[object] = ()) -> Pieces:
        high = [
            mark for mark, value in zip(self._marks, self._values, strict=True) if value >= 0.3 * self.value
        ]
        return self._pieces([*map(self._moved, cast(Sequence[_Mark], marks)), *(high or self._marks[:1])])

    def cuts(self, V: Array, level: float, trial: Evaluation | None = None) -> Pieces | None:
        theirs = vars(trial) if isinstance(trial, StepShare) else {"_marks": [], "_values": []}
        high = [
            mark for mark, value in zip(theirs["_marks"], theirs["_values"], strict=True) if value > level
        ]
        return self._pieces(high) if high else None

    def _moved(self, old: _Mark) -> _Mark:
        near = [
            mark
            for mark in self._marks
            if mark[:4] == old[:4] and abs(mark.time - old.time) <= 0.3 * old.time
        ]
        return min(near, key=lambda mark: abs(mark.time - old.time), default=old)

    def _pieces(self, marks: list[_Mark]) -> Pieces:
        if not marks:
            return Pieces(np.zeros(1), np.zeros((1, *self._loop.K.shape)), [_Mark(0, 0, 0, 0.0, 0.0)])
        curve = self.curve
        known = {}
        for mark in set(marks):
            kind, i, j, sign, time = mark
            value = self._share(mark, curve.at(i, j, time))
            slope = curve.gradient(i, j, time)
            slope = (
                sign * (slope - curve.gradient(i, j, math.inf) if kind < 2 else slope) / self.unit(kind, j)
            )
            row, when, reference = self._references[j]
            known[mark] = (
                value,
                slope - value / reference * curve.gradient(row, j, when) if kind < 2 else slope,
            )
        values, gradients = zip(*map(known.__getitem__, marks), strict=True)
        return Pieces(np.array(values), np.array(gradients), marks)
