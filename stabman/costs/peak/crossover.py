"""Where one loop crosses over, and its phase margin, from its sensitivity ``S = 1/(1 + L)``."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...systems.norms.sampled import sign_changes
from ...systems.norms.transfer import Responder
from ..evaluation import Evaluation, Pieces
from .loop_metric import Channels, LoopEvaluation

#: The loop's gain counts as 1 within this relative tolerance. A limit of no width could never be met.
UNIT_GAIN = 1e-5
#: The relative step of the difference that gives the loop's slope in the frequency.
SLOPE_STEP = 1e-5
#: How many of the crossovers with the least margins are pieces.
MAX_CROSSOVERS = 4


class _Mark(NamedTuple):
    """The loop's gain to this power at a frequency; for the power 0, the margin at that crossover."""

    power: int
    frequency: float


class CrossoverRatio(LoopEvaluation):
    """The largest of ``|L|`` and ``1/|L|`` at a frequency, and the required margin over each crossover's.

    `scan` has S on a grid that resolves it. The margin is in radians. Either requirement may be None.
    """

    def __init__(
        self,
        S: Responder,
        scan: tuple[Array, Array],
        channels: Callable[[], Channels],
        frequency: float | None,
        margin: float | None,
    ) -> None:
        self._S = S
        self._find_channels = channels
        self._margin = margin
        self._marks = [] if frequency is None else [_Mark(1, frequency), _Mark(-1, frequency)]
        if margin is not None:
            grid, sampled = scan
            # |L| = 1 exactly where the real part of S is a half.
            crossovers = sign_changes(lambda at: S(at).ravel().real - 0.5, grid, sampled.ravel().real - 0.5)
            least_first = np.argsort(abs(self._log_loop(crossovers).imag))[:MAX_CROSSOVERS]
            self._marks += [_Mark(0, each) for each in crossovers[least_first].tolist()]
        self.value = float(self._values(self._marks).max(initial=0.0))

    def _log_loop(self, frequencies: Array) -> Array:
        """The logarithm of -L. Its imaginary part is the angle from the critical point."""
        if not len(frequencies):
            return np.zeros(0, complex)
        return np.log(1 - 1 / self._S(frequencies).ravel() + 1e-300)

    def _values(self, marks: Sequence[_Mark]) -> Array:
        powers, frequencies = np.reshape(marks, (-1, 2)).T
        logs = self._log_loop(frequencies.copy())
        of_margins = (self._margin or 0.0) / (abs(logs.imag) + 1e-300)
        return np.where(powers == 0, of_margins, np.exp(powers * logs.real) / (1 + UNIT_GAIN))

    @lazy
    def gradient(self) -> Array:
        own = self.pieces()
        return own.gradients[own.values.argmax()]

    def pieces(self, marks: Sequence[object] = ()) -> Pieces:
        own = [self._moved(mark) for mark in cast(Sequence[_Mark], marks)] + self._marks
        channels = self._channels
        if not self._marks:  # the loop never crosses over, so it has every margin
            at = np.ones(1)
            nothing = np.zeros((len(own) + 1, channels.T12(at).shape[2], channels.T21(at).shape[1]))
            return Pieces(np.zeros(len(nothing)), nothing, [*own, _Mark(0, 1.0)])

        powers, at = np.array(own).T.copy()
        S = self._S(at)
        of_log = channels.T12(at).mT * channels.T21(at).mT / (S * (1 - S))
        logs = self._log_loop(at)
        slopes = self._log_loop(at * (1 + SLOPE_STEP)) - self._log_loop(at * (1 - SLOPE_STEP))
        # A change of the gain moves the crossover, and the phase moves with that.
        of_phase = of_log.imag - (slopes.imag / (slopes.real + 1e-300))[:, None, None] * of_log.real
        of_margin = -of_phase / (logs.imag[:, None, None] + 1e-300)
        relative = np.where(powers[:, None, None] == 0, of_margin, powers[:, None, None] * of_log.real)
        values = self._values(own)
        return Pieces(values, values[:, None, None] * relative, own)

    def cuts(self, V: Array, level: float, trial: Evaluation | None = None) -> Pieces | None:
        """No further pieces, as all are rows already.

        Overriding this method marks the cost as one with kinks.
        """
        return None

    def _moved(self, old: _Mark) -> _Mark:
        alike = [mark for mark in self._marks if mark.power == old.power] or self._marks or [old]
        return min(alike, key=lambda mark: abs(math.log(mark.frequency / old.frequency)))
