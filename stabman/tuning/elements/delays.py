"""Dead time."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...checks import Array, MatrixLike, as_array, frozen
from ...errors import InputError
from ...linalg.dense import norm
from ...linalg.domain import CONTINUOUS, domain_of
from ...linalg.frequency.level_set import System
from ...linalg.spectrum import eigenvalues_of
from ...systems.algebra import observable_part, side_by_side, static, transposed
from ...systems.matrices import MAX_DENSE_STATES
from ...systems.statespace import StateSpace
from ...systems.transfer.realize import from_polynomials, realize
from ..blocks.block import Block
from ..blocks.parameters import number_text, shaped
from .parts import Element, PartLike, Stage, as_part, matrices_of, naming, sample_time_of, shape_of
from .uncertain import Uncertain


def delayed(system: PartLike, seconds: MatrixLike) -> Element:
    r"""Give a system an exact delay, for a `Diagram` or `tune_pid`.

    .. math:: G(s)\, e^{-s \tau}

    Peaks, step responses and stability are those of the exact loop. A Pade approximation gives the starts,
    the poles, and the state-space models of `transfer`.

    Parameters
    ----------
    system : number, array, system, FrequencyResponse or Uncertain
        The system without its delay.
    seconds : float or array_like
        One delay, or an array with one for each entry. In discrete time each is a whole number of samples.

    Returns
    -------
    Element
        A part of a diagram, which `tune_pid` also takes as its plant.

    Raises
    ------
    InputError
        If a delay is negative, or the array does not fit the system.

    See Also
    --------
    FrequencyResponse, tune_pid

    Examples
    --------
    >>> lag = stabman.StateSpace(-0.2, 1, 0.2)
    >>> round(stabman.tune_pid(stabman.delayed(lag, 1), Tf=0.1).ki, 3)
    1.087
    """
    with naming("delayed"):
        part = as_part(system)
        delays = as_array("seconds", seconds)
        if (delays < 0).any():
            raise InputError(
                f"a delay cannot be negative, and seconds is {number_text(delays)}; give 0 or more"
            )
        if isinstance(part, Uncertain):
            return Uncertain(partial(_delayed_at, part, delays), **part.ranges)
        if isinstance(part, Block):
            raise InputError(
                "a block cannot be delayed; give the delay a signal of its own, as in v=(delayed(1, "
                "seconds), 'u')"
            )
        return Delayed(part, shaped("seconds", delays, shape_of(part) or (1, 1)))


def _delayed_at(part: Uncertain, delays: Array, /, **values: float) -> Element:
    return delayed(part.at(values), delays)


class Delayed(Element):
    """What `delayed` returns."""

    system: float | StateSpace | Element
    seconds: Array

    def __init__(self, system: float | StateSpace | Element, seconds: Array) -> None:
        vars(self).update(
            system=system, seconds=frozen(seconds), shape=seconds.shape, dt=sample_time_of(system)
        )
        if isinstance(system, Element) and np.ptp(seconds, axis=0).any() and np.ptp(seconds, axis=1).any():
            raise InputError(
                "a delay for each entry needs a rational system; delay the inputs or the outputs"
            )

    def __repr__(self) -> str:
        return f"delayed({self.system!r}, {number_text(self.seconds)})"

    def stages(self, dt: float | bool, order: int) -> list[Stage]:
        seconds = self.seconds
        p, m = self.seconds.shape
        if isinstance(self.system, Element):
            inner = self.system.stages(dt, order)
        else:
            inner = [Stage(matrices_of(self.system))]
        on_inputs, on_outputs = (not np.ptp(seconds, axis=axis).any() for axis in (0, 1))
        if on_inputs and (m <= p or not on_outputs):
            return [*_delays(seconds[0], dt, order), *inner]
        if on_outputs:
            return [*inner, *_delays(seconds[:, 0], dt, order)]
        # Each output gets its own delayed inputs, or each input its own outputs: whichever repeats fewer
        # poles.
        rows, columns = (
            side_by_side(*_rows(system)) for system in (inner[0].system, transposed(inner[0].system))
        )
        domain = domain_of(dt)
        sizes = [
            ((domain.growth(eigenvalues_of(A)) > -1e-9 * norm(A)).sum() if len(A) else 0, len(A))
            for A, *_ in (rows, columns)
        ]
        if sizes[0] <= sizes[1]:
            copies = Wiring(np.tile(np.eye(m), (p, 1)), np.eye(p * m))
            return [*_delays(seconds.ravel(), dt, order, copies), Stage(rows)]
        sums = Wiring(np.eye(p * m), np.tile(np.eye(p), m))
        return [Stage(transposed(columns)), *_delays(seconds.T.ravel(), dt, order, sums)]


def _rows(system: System) -> list[System]:
    A, B, C, D = system
    return [observable_part((A, B, C[[i]], D[[i]])) for i in range(len(D))]


class Wiring(NamedTuple):
    """The matrices before and after some delays. They belong to their stage, so that its loop is narrow."""

    reads: Array
    writes: Array


def _delays(seconds: Array, dt: float | bool, order: int, wiring: Wiring | None = None) -> list[Stage]:
    """One delay on each channel: a shift register in discrete time, and otherwise an approximation."""
    if not seconds.any():
        return []
    if wiring is None:
        wiring = Wiring(np.eye(len(seconds)), np.eye(len(seconds)))
    reads, writes = wiring
    if dt:
        channels = [_shift_register(count) for count in _whole_samples(seconds, dt)]
    else:
        A, B, C, D = _pade(order)
        channels = [(A / t, B / t, C, D) if t else static(np.eye(1)) for t in seconds.tolist()]
    A, B, C, D = side_by_side(*channels)
    wired = A, B @ reads, writes @ C, writes @ D @ reads
    return [Stage(wired, None if dt else Lags(seconds, wiring, order))]


def _whole_samples(seconds: Array, dt: float | bool) -> list[int]:
    counts = np.round(seconds / dt).astype(int)
    if abs(counts - seconds / dt).max() > 1e-6 or counts.sum() > MAX_DENSE_STATES:
        raise InputError(
            f"in discrete time a delay is a whole number of samples, up to {MAX_DENSE_STATES}, and "
            f"{number_text(seconds)} is {number_text(seconds / dt)}; round the delay to the sample time"
        )
    return counts.tolist()


def _shift_register(n: int) -> System:
    if n == 0:
        return static(np.eye(1))
    return np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1), np.zeros((1, 1))


@cache
def _pade_denominator(order: int) -> Array:
    return np.array(
        [math.comb(order, k) * math.factorial(2 * order - k) for k in range(order, -1, -1)], float
    )


@cache
def _pade(order: int) -> System:
    """The all-pass approximation of a unit delay."""
    bottom = _pade_denominator(order)
    top = bottom * (-1.0) ** np.arange(order, -1, -1)
    return realize([[from_polynomials(top, bottom, CONTINUOUS)]], CONTINUOUS)


class Lags:
    """Some delays, as the `Exact` response of a stage with Pade approximations of this order."""

    unstable = 0
    smoothed: Callable[[Array], Array] | None = None

    def __init__(self, seconds: Array, wiring: Wiring, order: int) -> None:
        self.seconds = seconds
        self.wiring = wiring
        self._order = order
        self.lag = float(seconds.max())
        # Eight frequencies in each of the longest delay's first three turns.
        self.marks = self.few_marks = np.arange(1, 25) * math.pi / (4 * self.lag)
        self.approximation: Callable[[Array], Array] | None = self._pade_response

    def __call__(self, frequencies: Array) -> Array:
        return self._wired(np.exp(-1j * frequencies[:, None] * self.seconds))

    def _pade_response(self, frequencies: Array) -> Array:
        # Far out the response has reached its limit, and the polynomial would overflow.
        angles = np.minimum(frequencies[:, None] * self.seconds, 1e30)
        bottom = np.polyval(_pade_denominator(self._order), 1j * angles)
        return self._wired(bottom.conj() / bottom)

    def _wired(self, phases: Array) -> Array:
        reads, writes = self.wiring
        return (writes * phases[:, None]) @ reads
