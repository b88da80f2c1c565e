"""A system that is known by its frequency response: measured values, or a formula in s."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import scipy.interpolate
from numpy.typing import ArrayLike

from ...caching import lazy
from ...checks import Array, as_array, as_count, frozen
from ...errors import InputError
from ...linalg.domain import as_sample_time
from ...systems.algebra import tustin
from ...systems.files.responses.load import read_response
from ...systems.fitting import fitted
from ...systems.statespace import SystemLike
from .parts import Element, Stage, naming
from .thinning import thinned, without_noise

#: From frequencies in rad/s to a stack of responses.
Curve = Callable[[Array], Array]


class FrequencyResponse(Element):
    """A measured or irrational system, for a `Diagram` or `tune_pid`.

    Peaks and stability are those of the response itself, interpolated in log magnitude and phase. A rational
    fit gives the starts. Samples cannot show unstable poles or integrators, so you must state them.

    Parameters
    ----------
    response : array_like, python-control FRD, or callable
        Complex values of shape ``(points,)`` or ``(points, outputs, inputs)``, or a function of s.
    frequencies : array_like, optional
        The frequencies in rad/s, in any order. Values at a repeated one are averaged. A function needs none.
    unstable_poles, integrators : int
        How many poles lie in the right half-plane, and at the origin.
    dt : float
        The sample time; a function then gets z.

    Attributes
    ----------
    frequencies, response : ndarray
        Sorted, and of shape ``(points, outputs, inputs)`` unless there is one input and one output.
    columns : dict
        After `load`, the heading of each column that was taken, and the unit that it was read in.

    See Also
    --------
    delayed, tune_pid

    Examples
    --------
    >>> heat = stabman.FrequencyResponse(lambda s: np.exp(-np.sqrt(s)))
    >>> round(stabman.tune_pid(heat, "PI").ki, 1)
    11.5
    """

    frequencies: Array
    response: Array
    unstable_poles: int
    integrators: int
    dt: float | bool
    columns: dict[str, str]
    #: The formula, if there is one.
    function: Callable[[Array], Array] | None

    def __init__(
        self,
        response: ArrayLike | SystemLike | Callable[[Array], Array],
        frequencies: ArrayLike | None = None,
        *,
        unstable_poles: int = 0,
        integrators: int = 0,
        dt: float | bool = 0,
    ) -> None:
        with naming("FrequencyResponse"):
            counts = as_count("unstable_poles", unstable_poles), as_count("integrators", integrators)
            dt = as_sample_time(dt or getattr(response, "dt", 0) or 0)
            if hasattr(response, "omega"):
                data = vars(response)
                response = np.moveaxis(data.get("frdata", data.get("fresp", ())), -1, 0)
                frequencies = data["omega"]
            function = response if callable(response) else None
            vars(self).update(unstable_poles=counts[0], integrators=counts[1], dt=dt, function=function)
            if function is not None:
                known = np.zeros(0) if frequencies is None else as_array("frequencies", frequencies).ravel()
                frequencies = _telling(self._formula, self._highest, known[known > 0])
                response = self._formula(frequencies)
            at, stack = _tidied(cast(ArrayLike, response), frequencies, self._highest)
        vars(self).update(
            frequencies=frozen(at),
            response=frozen(stack.ravel() if stack[0].size == 1 else stack),
            shape=stack.shape[1:],
            columns={},
        )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike,
        variable: str | None = None,
        *,
        columns: Sequence[str | None] | None = None,
        unstable_poles: int = 0,
        integrators: int = 0,
        dt: float | bool = 0,
    ) -> FrequencyResponse:
        """Read a table in a text or a workbook, an LTspice or Touchstone file, or a MATLAB ``frd`` object.

        Parameters
        ----------
        variable : str, optional
            The object, the sheet or the trace, if there are several; ``"frf.Pv"`` inside a struct.
        columns : list of str, optional
            What the columns are, where the header does not say: "Hz" or "rad/s"; "real" and "imag", or
            "magnitude" or "dB" with "deg" or "rad"; None for any other.
        """
        found = read_response(path, variable, columns)
        facts = {"unstable_poles": unstable_poles, "integrators": integrators}
        with naming(os.path.basename(path)):
            loaded = cls(found.response, found.frequencies, **facts, dt=dt or found.dt)
        vars(loaded)["columns"] = found.columns
        return loaded

    def __repr__(self) -> str:
        span = (
            f"{len(self.response)} points from {self.frequencies[0]:.4g} to {self.frequencies[-1]:.4g} rad/s"
        )
        return f"FrequencyResponse({'a function' if self.function else span})"

    @property
    def _highest(self) -> float:
        return math.pi / self.dt if self.dt else math.inf

    def _formula(self, frequencies: Array) -> Array:
        points = np.exp(1j * frequencies * self.dt) if self.dt else 1j * frequencies
        function = cast(Curve, self.function)
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(function(points), complex)
                values = np.moveaxis(values, -1, 0) if values.shape[0] != len(points) else values
                fits = len(values) == len(points) and (
                    values.ndim == 1
                    or np.allclose(
                        values[-1], np.reshape(function(points[-1:]), values.shape[1:]), equal_nan=True
                    )
                )
            except (TypeError, ValueError, IndexError):
                fits = False
            if not fits:  # it takes one point at a time
                values = np.array([_one_value(function, s) for s in points], complex)
        return np.where(np.isfinite(values), values, 0).reshape(len(points), *(*values.shape[1:], 1, 1)[:2])

    def stages(self, dt: float | bool, order: int) -> list[Stage]:
        return [self._stage]

    @lazy
    def _stage(self) -> Stage:
        period = float(self.dt)
        stack = self.response.reshape(-1, *cast(tuple[int, int], self.shape))
        exact = Tabulated(
            self._formula if self.function else _Extended(self.frequencies, stack, self.integrators, period),
            self,
        )
        frequencies = np.append(self.frequencies[0] * np.geomspace(0.03, 0.8, 12), self.frequencies)
        frequencies = frequencies[frequencies < 0.99 * self._highest]
        model = fitted(_warped(frequencies, period), exact.curve(frequencies), self.unstable_poles)
        return Stage(tustin(model, period) if period else model, exact)


def _one_value(function: Curve, s: Array) -> Array:
    try:
        return function(s)
    except OverflowError:  # far out, where a system's response has decayed
        return 0 * function(s / abs(s))


class Tabulated:
    """A `FrequencyResponse` as the `Exact` response of its stage."""

    def __init__(self, curve: Curve, source: FrequencyResponse) -> None:
        self.curve = curve
        self._period = float(source.dt) or 1.0
        self.unstable = source.unstable_poles
        self.marks = source.frequencies * self._period
        self.measured = source.function is None
        smooth = without_noise(source.response) if self.measured else None
        kept = thinned(source.frequencies, source.response if smooth is None else smooth)
        self.few_marks = self.marks[kept]
        self.smoothed: Curve | None = None
        if smooth is not None:
            stack = smooth[kept].reshape(-1, *cast(tuple[int, int], source.shape))
            self._smooth_curve = _Extended(
                source.frequencies[kept], stack, source.integrators, float(source.dt)
            )
            self.smoothed = self._smooth_response
        self.approximation: Curve | None = None
        self.lag = 0.0
        if not self.measured:
            top = source.frequencies[-1] * np.array([1 - 1e-6, 1])
            ends = curve(top)
            turns = np.angle(ends[1] * ends[0].conj())
            self.lag = float(abs(turns).max() / (top[1] - top[0]) / self._period)
            if self.lag * self.marks[-1] <= 3:  # less than half a turn is no delay
                self.lag = 0.0

    def __call__(self, frequencies: Array) -> Array:
        return self.curve(frequencies / self._period)

    def _smooth_response(self, frequencies: Array) -> Array:
        return self._smooth_curve(frequencies / self._period)


def _warped(frequencies: Array, dt: float) -> Array:
    """Where Tustin's rule takes them."""
    return np.tan(np.minimum(frequencies * dt / 2, math.pi / 2)) * 2 / dt if dt else frequencies


def _tidied(response: ArrayLike, frequencies: ArrayLike | None, highest: float) -> tuple[Array, Array]:
    """Sorted positive frequencies, and the stack of the mean response at each."""
    if frequencies is None:
        raise InputError("give the frequencies of the values, in rad/s")
    at = as_array("frequencies", frequencies).ravel()
    try:
        stack = np.asarray(response, complex)
    except (TypeError, ValueError):
        raise InputError(f"the response must be complex numbers, not {type(response).__name__}") from None
    if stack.shape[:1] != at.shape or stack.ndim > 3 or not stack.size:
        raise InputError(
            f"the response has shape {stack.shape}; expected ({len(at)},) or ({len(at)}, outputs, inputs)"
        )
    if not np.isfinite(stack).all():
        raise InputError(
            f"the response is NaN or inf at {at[np.argwhere(~np.isfinite(stack))[0, 0]]:g} rad/s; "
            "leave that point out"
        )
    if at.min() < 0 or at.max() > highest * (1 + 1e-6):
        raise InputError(
            f"frequencies lie between 0 and {highest:g} rad/s, and these go from {at.min():g} to "
            f"{at.max():g}; leave out those beyond that range"
        )
    distinct, places, counts = np.unique(at[at > 0], return_inverse=True, return_counts=True)
    if len(distinct) < 2:
        raise InputError(
            "the data is too coarse: it needs at least two frequencies above 0; measure at more frequencies"
        )
    sums = np.zeros((len(distinct), *(*stack.shape[1:], 1, 1)[:2]), complex)
    np.add.at(sums, places, stack[at > 0].reshape(-1, *sums.shape[1:]))
    return distinct, sums / counts[:, None, None]


def _telling(curve: Curve, highest: float, known: Array) -> Array:
    """Frequencies that resolve a formula, from where it leaves its low asymptote until it has decayed."""
    if highest < math.inf:
        grid = np.geomspace(1e-10, 1, 121) * 0.999 * highest
    else:
        grid = np.geomspace(1e-10, 1e12, 265)
    entries = curve(grid).reshape(len(grid), -1)
    if not entries[0].any():
        raise InputError(
            "the function is zero or not finite at low frequencies; check its values near 0 rad/s"
        )
    steps = np.log((entries[1:] + 1e-300) / (entries[:-1] + 1e-300))
    slope = math.log(grid[1] / grid[0])
    bent = abs(np.cumsum(steps - np.round(steps[0].real / slope) * slope, axis=0)).max(axis=1)
    moving = abs(steps - np.round(steps[-1].real / slope) * slope).max(axis=1)
    first = int((bent > 0.02).argmax())
    gone = (
        (abs(np.cumsum(steps.imag, axis=0)).max(axis=1) > 4 * math.pi)
        | (abs(steps.imag).max(axis=1) > 2)
        | (bent > 40)
    )
    last = min(int(np.flatnonzero(moving > 0.005).max(initial=0)), int(np.append(gone, True).argmax()))
    grid = np.union1d(grid[first : last + 2] if last > first else grid[grid > 1e-3][:72], known)
    for _ in range(8):
        entries = curve(grid).reshape(len(grid), -1) + 1e-300
        coarse = np.flatnonzero(abs(np.log(entries[1:] / entries[:-1])).max(axis=1) > 0.5)
        if len(grid) < 300:
            grid = np.union1d(grid, np.sqrt(grid[coarse] * grid[coarse + 1]))
    return grid


class _Extended:
    """Data, interpolated. Below it goes to its asymptote, and above it rolls off."""

    def __init__(self, frequencies: Array, stack: Array, integrators: int, dt: float) -> None:
        self._ends = frequencies[[0, -1]]
        self._dt = dt
        self._last = stack[-1]
        logs = np.log(abs(stack) + 1e-300), np.unwrap(np.angle(stack), axis=0)
        self._logs = scipy.interpolate.PchipInterpolator(np.log(frequencies), np.stack(logs, axis=-1))
        self._power = -(-integrators // min(stack.shape[1:]))
        self._first = stack[0] * (1j * frequencies[0]) ** self._power
        U, values, V = np.linalg.svd(self._first.real, full_matrices=False)
        self._limit = (U * values)[:, : integrators or None] @ V[: integrators or None]
        near = slice(max(np.searchsorted(frequencies, 1.5 * frequencies[0]), 2))
        slope = (
            np.polyfit(
                np.log(frequencies[near]), np.log(np.linalg.norm(stack[near], axis=(1, 2)) + 1e-300), 1
            )[0]
            + self._power
        )
        turns = np.unwrap(np.angle((stack[near] * stack[0].conj()).sum(axis=(1, 2))))
        lag = -frequencies[0] * np.polyfit(frequencies[near], turns, 1)[0]
        if lag > 1.2:
            raise InputError(
                f"by its lowest frequency, {frequencies[0]:.4g} rad/s, the data lags by about "
                f"{math.degrees(lag):.0f} degrees. So it does not cover the low frequencies, which the "
                f"count of encirclements starts from; measure lower"
            )
        if slope < -0.9 or (integrators and slope > 0.7):
            raise InputError(
                f"at its lowest frequency, {frequencies[0]:.4g} rad/s, the data falls like "
                f"1/s^{self._power - slope:.1f}, and integrators is {integrators}. "
                "So it does not cover the low frequencies, which the count of encirclements starts from; "
                "measure lower, or state the integrators"
            )

    def __call__(self, frequencies: Array) -> Array:
        low, high = self._ends
        w = frequencies[:, None, None]
        logs = self._logs(np.log(frequencies.clip(low, high)))
        values = np.exp(logs[..., 0] + 1j * logs[..., 1])
        below = frequencies < low
        if below.any():
            values[below] = (self._limit + (self._first - self._limit) * w[below] / low) / (
                1j * w[below]
            ) ** self._power
        return values * np.minimum(_warped(high, self._dt) / _warped(w, self._dt), 1)
