"""Experiments on a discrete-time system that can only be simulated."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ...checks import Array, as_array, as_count
from ...errors import InputError, NotStabilizingError
from ...linalg.dense import norm
from ...linalg.frequency.singular import largest_singular_values, top_triplet

#: A pulse response has decayed if the horizon's last quarter holds at most this fraction of its energy.
DECAYED = 1e-4


class Overflow(Exception):
    """A response is not finite."""


class Simulator:
    """A user's simulator, with its answers checked and counted. `before_each` may end the work by raising."""

    def __init__(
        self,
        simulate: Callable[..., Any],
        n_inputs: int,
        horizon: int,
        before_each: Callable[[int], None] | None = None,
    ) -> None:
        if not callable(simulate):
            raise InputError(f"simulate must be a function, not {type(simulate).__name__}")
        self.shape = as_count("horizon", horizon, 4), n_inputs
        self._simulate = simulate
        self.before_each = before_each
        self._outputs: int | None = None
        self.count = 0

    def run(self, w: Array, *settings: Array) -> Array:
        """The response to w from rest. The `settings` are the simulator's first arguments."""
        if self.before_each is not None:
            self.before_each(self.count)
        self.count += 1
        with np.errstate(over="ignore", invalid="ignore"):
            answer = self._simulate(*(X.copy() for X in (*settings, w)))
        z = as_array("the simulator's response", answer, finite=False)
        given = z.shape
        z = z[:, None] if z.ndim == 1 else z
        if z.ndim != 2 or len(z) != len(w) or not z.size or self._outputs not in (None, z.shape[1]):
            raise InputError(
                f"simulate returned shape {given} for an input of shape {w.shape}; "
                f"expected ({len(w)}, {self._outputs or 'outputs'}), one row for each time step"
            )
        self._outputs = z.shape[1]
        if not norm(z) < 1e100:
            raise Overflow
        return z


def adjoint(run: Callable[[Array], Array], z: Array, n_inputs: int) -> Array:
    """The adjoint system's response to z.

    Reversing time transposes each scalar channel but not the matrix of channels. So each output's
    signal is played backwards into each input, and read at that output.
    """
    w = np.zeros((len(z), n_inputs))
    units = np.eye(n_inputs)
    for j in np.flatnonzero(z.any(axis=0)):
        size = norm(z[:, j])
        for i in range(n_inputs):
            w[:, i] += size * run(np.outer(z[::-1, j] / size, units[i]))[::-1, j]
    return w


class Pulses:
    """The responses to a unit pulse at each input: they show instability, and where the gain peaks."""

    def __init__(self, run: Callable[[Array], Array], shape: tuple[int, int]) -> None:
        self._responses = np.stack(
            [run(np.outer(np.eye(shape[0], 1), unit)) for unit in np.eye(shape[1])], axis=2
        )
        power = (self._responses**2).sum(axis=(1, 2))
        first, second, third, last = (float(quarter.mean()) for quarter in np.array_split(power, 4))
        #: The fraction of the energy that is in the horizon's last quarter.
        self.tail = last / (first + second + third + last or 1.0)
        # Below the first quarter's level, noise could pass for slow growth.
        if last > first:
            rate = 1.2
        else:
            rate = 4.0
        self.grows = last > rate * third and third > rate * second > 0 and self.tail > 1e-20

    def suggested_input(self) -> Array:
        """A tapered sinusoid at the frequency, and in the direction, of the largest gain."""
        horizon = len(self._responses)
        spectrum = np.fft.rfft(self._responses, 8 * horizon, axis=0)
        k = int(largest_singular_values(spectrum).argmax())
        time = np.arange(horizon)
        wave = np.sin(math.pi * (time + 1) / (horizon + 1)) * np.exp(2j * math.pi * k * time / (8 * horizon))
        signal = np.outer(wave, top_triplet(spectrum[k])[2])
        return max(signal.real, signal.imag, key=norm)

    def warn_if_cut_off(self, stacklevel: int) -> None:
        """Warn if the horizon is too short."""
        if self.tail > DECAYED:
            warnings.warn(
                f"the horizon of {len(self._responses)} steps is too short for the response to decay: "
                f"its last "
                f"quarter holds {self.tail:.2g} of a pulse response's energy, so the norm is underestimated",
                stacklevel=stacklevel + 1,
            )


def unstable_error(name: str) -> NotStabilizingError:
    """The error for responses that grow."""
    return NotStabilizingError(
        f"{name} is unstable: its response to a pulse grows to the end of the horizon, or overflows"
    )
