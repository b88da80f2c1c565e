"""The step responses of a stable loop, with their gradients in the gain."""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg
import scipy.optimize

from ...checks import Array
from ...linalg.dense import norm
from ...systems.algebra import diagonal
from ...systems.loop import Loop
from ...systems.realization import state_scale

#: The number of time constants after which a mode has decayed.
LIFETIME = 18
#: The first time step, as a fraction of the fastest time constant.
FIRST_STEP = 0.1
#: The largest angle, in radians, through which a mode that has not decayed may turn in one step.
MAX_TURN = 0.6
#: The number of sample times beyond which the steps grow whatever the modes.
MAX_TIMES = 1 << 16
#: A block of equal steps has 2 to this power of them, if the step may double afterwards.
SHORT_BLOCK = 3
#: The power for a block after which the step must stay.
LONG_BLOCK = 7
#: Where the fastest rate times a step is above this, rounding spoils a response's second derivative. A crest
#: is then found from the values alone.
STIFF = 1e5


class StepCurve(ABC):
    """The response of each output i to a step in each input j. In discrete time, times count samples."""

    #: Times that resolve the response until it has settled, and its values there.
    times: Array
    values: Array

    def __init__(self, loop: Loop) -> None:
        """Prepare the curve of a rational loop, which also gives the final values."""
        n, w = loop.B1.shape
        self.discrete = loop.domain.discrete
        scale = state_scale(loop.F, loop.B1, loop.C1)
        # The step is one more state, so the response is a free motion.
        self._at_rest = np.eye(n + w) if self.discrete else np.zeros((n + w, n + w))
        self._A = self._at_rest.copy()
        self._A[:n] = np.hstack([loop.F * scale, loop.B1]) / scale[:, None]
        self._C = np.hstack([loop.C1 * scale, loop.D11])
        self._start = np.eye(n + w, w, -n)
        # A change V of the gain changes A by -into V out, and C by -D12 V out.
        self._into = np.pad(loop.B / scale[:, None], ((0, w), (0, 0)))
        self._out = np.hstack([loop.C * scale, loop.D21])
        self._D12 = loop.D12
        self._static = np.linalg.inv((self._at_rest - self._A)[:n, :n])
        self._rest = np.vstack([self._static @ self._A[:n, n:], np.eye(w)])
        self.final = self._C @ self._rest

    @abstractmethod
    def sampled(self, times: Array) -> Array:
        """The responses at any times, stacked along the first axis."""

    @abstractmethod
    def derivatives(self, i: int, j: int, time: float) -> tuple[float, float, float]:
        """The value of response (i, j) and its first two derivatives; in discrete time its forward
        differences.
        """

    @abstractmethod
    def gradient(self, i: int, j: int, time: float) -> Array:
        """The gradient in the gain of response (i, j) at a time."""

    def final_gradient(self, i: int, j: int) -> Array:
        """The gradient in the gain of the final value of response (i, j)."""
        n = len(self._static)
        from_input = self._C[i, :n] @ self._static @ self._into[:n] + self._D12[i]
        return -np.outer(from_input, self._out @ self._rest[:, j])

    def crest(self, i: int, j: int, sign: float, k: int, earliest: float) -> tuple[float, float]:
        """The time and the value of the crest of ``sign y`` next to the k-th time, by Newton's method."""
        time = float(self.times[k])
        sample = time, float(self.values[k, i, j])
        if k == len(self.times) - 1:
            return sample
        low = max(self.times[max(k - 1, 0)], earliest)
        high = self.times[k + 1]
        if not self.discrete and norm(self._A) * (high - low) > STIFF:
            found = scipy.optimize.minimize_scalar(
                lambda time: -sign * self.derivatives(i, j, time)[0],
                bounds=(low, high),
                options={"xatol": 1e-4 * (high - low)},
            )
            return (float(found.x), -sign * found.fun) if -found.fun >= sign * sample[1] else sample
        for attempt in range(5):
            value, slope, bend = self.derivatives(i, j, time)
            following = time - slope / bend if sign * bend < 0 else time
            if self.discrete and following != time:
                following = round(following + 0.5)  # a forward difference is the slope half a sample on
            following = min(max(following, low), high)
            if abs(following - time) <= 1e-5 * (high - low) or attempt == 4:
                break
            time = following
        return (time, value) if sign * value >= sign * sample[1] else sample

    def crossing(self, i: int, j: int, fraction: float) -> tuple[float, Array]:
        """When a response first reaches a fraction of its final value, and that time's gradient."""
        final = self.final[i, j]
        level = fraction * final
        k = int((self.values[:, i, j] / final >= fraction).argmax())
        fixed = np.zeros_like(self.final_gradient(i, j))
        if k == 0:  # it jumps there at once
            return 0.0, fixed

        def excess(time: float) -> float:
            return (self.derivatives(i, j, time)[0] - level) / final

        low, high = self.times[k - 1 : k + 1].tolist()
        if self.discrete:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if excess(middle) < 0 else (low, middle)
            # Between two samples the response counts as a line.
            value, slope, _ = self.derivatives(i, j, low)
            part = (level - value) / slope
            time = low + part
            change = (1 - part) * self.gradient(i, j, low) + part * self.gradient(i, j, high)
        else:
            time = low if excess(low) >= 0 else high
            if excess(low) < 0 < excess(high):
                time = scipy.optimize.brentq(excess, low, high, xtol=1e-13 * high)
            if abs(excess(time)) > 1e-6:  # it jumps across the level, at a time that no gain changes
                return time, fixed
            slope = self.derivatives(i, j, time)[1]
            change = self.gradient(i, j, time)
        return time, (fraction * self.final_gradient(i, j) - change) / slope if slope else fixed


class RationalStepCurve(StepCurve):
    """The step responses of a rational loop, by matrix exponentials.

    The sample times resolve each mode until it has decayed, and include the time `also`.
    """

    def __init__(self, loop: Loop, poles: Array, also: float | None = None) -> None:
        super().__init__(loop)
        self.times, states = self._sweep(loop.domain.as_continuous(poles))
        if also is not None:
            k = int(np.searchsorted(self.times, also))
            self.times = np.insert(self.times, k, also)
            states = np.insert(states, k, self._flow(self._A, also) @ self._start, axis=0)
        self.values = self._C @ states

    def sampled(self, times: Array) -> Array:
        states = [self._flow(self._A, time) @ self._start for time in times]
        return self._C @ np.reshape(states, (len(times), *self._start.shape))

    def derivatives(self, i: int, j: int, time: float) -> tuple[float, float, float]:
        rate = self._A - self._at_rest
        x = self._flow(self._A, time) @ self._start[:, j]
        velocity = rate @ x
        return float(self._C[i] @ x), float(self._C[i] @ velocity), float(self._C[i] @ (rate @ velocity))

    def gradient(self, i: int, j: int, time: float) -> Array:
        """The gradient of response (i, j) at a time.

        Van Loan's block matrix gives the exponential's derivative.
        """
        size = len(self._A)
        unit = norm(self._C[i]) * (time or 1.0) or 1.0
        whole = diagonal(self._A, self._A)
        whole[:size, size:] = np.outer(self._start[:, j], self._C[i] / unit)
        flow = self._flow(whole, time)
        through_states = (unit * self._out @ flow[:size, size:] @ self._into).T
        measured = self._out @ flow[:size, :size] @ self._start[:, j]
        return -through_states - np.outer(self._D12[i], measured)

    def _flow(self, A: Array, time: float) -> Array:
        if self.discrete:
            return np.linalg.matrix_power(A, math.floor(time))
        return scipy.linalg.expm(A * time)

    def _sweep(self, rates: Array) -> tuple[Array, Array]:
        """Blocks of equal steps, each filled by repeated doubling. The step grows as the fast modes die."""
        step = 1.0 if self.discrete else FIRST_STEP / abs(rates).max()
        flow = self._flow(self._A, step)
        lives = LIFETIME / -rates.real
        times = [np.zeros(1)]
        states = [self._start[None]]
        count = 0
        while (now := times[-1][-1]) < lives.max():
            longest = MAX_TURN / (abs(rates.imag[lives > now]).max() + 1e-300)
            may_grow = 2 * step <= longest or count > MAX_TIMES
            block = flow @ states[-1][-1:]
            power = flow
            for _ in range(SHORT_BLOCK if may_grow else LONG_BLOCK):
                block = np.concatenate([block, power @ block])
                power = power @ power
            times.append(now + step * np.arange(1, len(block) + 1))
            states.append(block)
            count += len(block)
            if may_grow:
                step *= 2
                flow = flow @ flow
        return np.concatenate(times), np.concatenate(states)
