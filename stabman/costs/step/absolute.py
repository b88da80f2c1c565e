"""The integral of a step response's absolute value, from the exact frequency response.

The response is the inverse Fourier transform of ``G = T(s)/s``, so this holds for delays and measured data
alike. A Gaussian window keeps a jump from ringing, and extrapolation from two widths removes its blur.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...linalg.frequency.singular import top_triplet
from ...systems.norms.transfer import Responder
from ..peak.loop_metric import Channels, LoopEvaluation

#: The response's band ends where its gain has fallen for good to this fraction of its peak.
BAND_EDGE = 0.1
#: At the last frequency the Gaussian has fallen to ``exp(-WINDOW)``.
WINDOW = 7.0
MIN_FREQUENCIES = 256
#: The late times may hold up to this fraction of the integral, if the data is noisy.
NOISE = 0.03
#: For exact data, they may hold up to this fraction, which is taken for rounding.
ROUNDING = 1e-4
#: This last fraction of the period stands for the time before the step, into which the window blurs a jump.
BEFORE_THE_STEP = 1 / 16


class Accuracy(NamedTuple):
    """How far the frequencies reach beyond the band, how small a tail may be left, and how many there are."""

    reach: float
    tail: float
    max_frequencies: int
    #: Noise in measured data never decays in time, so the period grows only while its tail falls.
    noisy: bool = False


SEARCH = Accuracy(16, 1e-4, 1 << 14)
REPORT = Accuracy(64, 1e-6, 1 << 18)


class AbsoluteIntegral(LoopEvaluation):
    """The 2-norm of the matrix of the integrals of ``|y|``, or with `timed` of ``t |y|``.

    `G` is the transform of y, and `scan` has its values on a grid that resolves it. In discrete time, with
    the sample time `dt`, frequencies are per sample and the integral is a sum.
    """

    def __init__(
        self,
        G: Responder,
        scan: tuple[Array, Array],
        channels: Callable[[], Channels],
        dt: float,
        *,
        timed: bool,
        accuracy: Accuracy,
    ) -> None:
        self._G = G
        self._dt = dt
        self._timed = timed
        self._unscaled_channels = channels
        self._find_channels = self._scaled_channels
        grid, responses = scan
        gains = abs(responses).max(axis=(1, 2))
        self._signed_size = gains.max()

        # Powers of two keep the frequencies the same from one gain to the next.
        band = grid[gains >= BAND_EDGE * gains.max()][-1]
        highest = math.pi if dt else 2.0 ** math.ceil(math.log2(accuracy.reach * band))
        has_changed = abs(responses - responses[0]).max(axis=(1, 2)) >= 0.3 * gains.max()
        slow = grid[has_changed.argmax()] if has_changed.any() else band
        count = 2 ** math.ceil(math.log2(max(highest / slow, MIN_FREQUENCIES)))
        tail = math.inf
        while True:
            earlier_tail = tail
            # Where the frequencies run out, the early times matter most, unless time is a weight.
            excess = max(count // accuracy.max_frequencies, 1)
            tail = self._transform(highest / excess if timed and not dt else highest, count // excess)
            exhausted = count >= accuracy.max_frequencies and (dt or not timed or excess > 1e6)
            is_noise = earlier_tail / 2 < tail < (NOISE if accuracy.noisy else ROUNDING)
            if tail <= accuracy.tail or exhausted or is_noise:
                break
            count *= 2 if count < accuracy.max_frequencies else 8
        self.value, left, right = top_triplet(self._integrals + 0j)
        self._entry_weights = np.outer(left, right).real

    def _transform(self, highest: float, count: int) -> float:
        """Integrate on these frequencies, and return the fraction of the integral that lies at late times."""
        frequencies = np.linspace(0, highest, count + 1)
        frequencies[0] = 1e-4 * frequencies[1]  # at zero itself G is 0/0
        spectrum = self._G(frequencies)
        step = self._dt or math.pi / highest
        times = step * np.arange(2 * count)
        if not self._dt:
            times = np.minimum(times, np.where(times > (1 - BEFORE_THE_STEP) * times[-1], 0.0, math.inf))
        weights = (times if self._timed else np.ones(2 * count))[:, None, None]

        fractions = (frequencies / highest)[:, None, None]
        # A window that does not end smoothly at zero rings for ever, and a weight of time would see that.
        window = np.exp(-WINDOW * fractions**2) * (1 - fractions**8) ** 3
        # Richardson: the blur is proportional to the square of the window's width.
        passes = [(1.0, np.ones_like(window))] if self._dt else [(2.0, window), (-1.0, window**2)]
        self._frequencies = frequencies
        self._integrals = np.zeros(spectrum.shape[1:])
        self._signs = []
        for fraction, taper in reversed(passes):
            areas = np.fft.irfft(spectrum * taper, axis=0)  # y times the step
            signs = weights * (np.sign(areas) if self._dt else _mean_signs(areas))
            self._integrals += fraction * (signs * areas).sum(axis=0)
            self._signs.append((fraction * taper, signs))
        sizes = (weights * abs(areas)).sum(axis=(1, 2))
        return float(sizes[count * 5 // 4 : count * 7 // 4].sum() / (sizes.sum() or 1.0))

    @lazy
    def gradient(self) -> Array:
        """The integral is linear in G while the signs stay, and a change V changes G by ``-T12 V T21``."""
        on_spectrum = sum(taper * np.fft.rfft(signs, axis=0).conj() for taper, signs in self._signs)
        frequencies = self._frequencies
        counts = np.full(len(frequencies), 2.0)  # each frequency stands for its negative too
        counts[[0, -1]] = 1
        weights = on_spectrum * self._entry_weights * (counts / counts.sum())[:, None, None]
        channels = self._unscaled_channels()
        return -(channels.T12(frequencies).mT @ weights @ channels.T21(frequencies).mT).real.sum(axis=0)

    def _scaled_channels(self) -> Channels:
        """The metric needs a response in the cost's units, which a weight of time changes."""
        own = self._unscaled_channels()
        factor = self.value / (self._signed_size or 1.0)
        return own._replace(T12=lambda frequencies: factor * own.T12(frequencies))


def _mean_signs(y: Array) -> Array:
    """The derivative of the integral of ``|y|`` in each sample, with lines between the samples.

    It is the sample's sign, except beside a zero. That keeps the integral smooth in the gain.
    """
    following = np.roll(y, -1, axis=0)
    total = abs(y) + abs(following) + 1e-300
    crossing = y * following < 0
    own_part, next_part = abs(y) / total, abs(following) / total
    on_start = np.sign(y) * np.where(crossing, 1 - 2 * next_part**2, 1) / 2
    on_end = np.sign(following) * np.where(crossing, 1 - 2 * own_part**2, 1) / 2
    return on_start + np.roll(on_end, 1, axis=0)
