"""The frequency response of a dense system. Frequencies are in radians per time unit, or per sample."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..caching import lazy
from ..checks import Array
from ..linalg.dense import add_to_diagonal, largest_singular_value, norm
from ..linalg.domain import Domain
from ..linalg.frequency.level_set import System
from ..linalg.frequency.singular import largest_singular_values, top_triplet
from ..linalg.spectrum import eigensystem
from .realization import state_scale

#: With more inputs and outputs than this, a scan first finds the low gains by power iteration.
MANY_PORTS = 10

#: A scan may underestimate the gains below this fraction of the highest.
LOW = 0.7
#: From this ratio of the fastest mode to the slowest, a change of basis may spoil the slow ones.
STIFF = 1e6


class Peak(NamedTuple):
    """A largest singular value, and its frequency."""

    value: float
    frequency: float


def peak_gradient(into: Array, out: Array) -> Array:
    """The gradient of a closed loop's singular value in the gain, from ``u* T12`` and ``T21 v``."""
    return -(into[:, None] * out).real


def resolvent_solve(A: Array, B: Array, s: complex) -> Array:
    """``inv(s I - A) B``."""
    return lapack.zgesv(add_to_diagonal(-A + 0j, s), B, overwrite_a=True)[2]


def response_at_point(system: System, s: complex) -> Array:
    """``C inv(s I - A) B + D``, by a solve with A itself."""
    A, B, C, D = system
    if not len(A):
        return D + 0j
    return C.dot(resolvent_solve(A, B, s)) + D


def response_at_points(system: System, points: Array) -> Array:
    """`response_at_point` for each of some complex points, stacked."""
    responses = [response_at_point(system, s) for s in points]
    return np.reshape(responses, (len(points), *system[3].shape))


class Response:
    """``G(s) = C inv(s I - A) B + D`` in modal form; where that is inaccurate, in Schur form, or as it is."""

    def __init__(
        self, A: Array, B: Array, C: Array, D: Array, domain: Domain, modes: tuple[Array, Array] | None = None
    ) -> None:
        self.A = A
        self.B = B
        self.C = C
        self.D = D
        self.domain = domain
        self.poles, self._vectors = self.modes = modes or eigensystem(A, left=False, right=True)[::2]
        #: A in the basis of `_sides`, unless it is diagonal there.
        self._dynamics: Array | None = None

    @property
    def stable(self) -> bool:
        """Whether all poles are stable beyond rounding."""
        margin = self.domain.margin(self.poles)
        return margin > 0 and (
            self.domain.is_stable(self.poles, norm(self.A))
            or self.domain.is_stable(self.poles, norm(self.balanced[0]))
        )

    @lazy
    def balanced(self) -> tuple[Array, Array, Array]:
        """A, B and C in balanced states."""
        scale = state_scale(self.A, self.B, self.C)
        return self.A * scale / scale[:, None], self.B / scale[:, None], self.C * scale

    @lazy
    def _sides(self) -> tuple[Array, Array]:
        """B and C in the basis in which A is diagonal, or else triangular."""
        _, _, B, singular = lapack.dgesv(self._vectors, self.B)
        B = B.astype(complex)
        C = self.C.dot(self._vectors).astype(complex)
        first = np.flatnonzero(self.poles.imag > 0)
        if len(first):  # a pair is stored as real and imaginary part
            second = first + 1
            rows = (B[first] - 1j * B[second]) / 2
            columns = C[:, first] + 1j * C[:, second]
            B[first] = rows
            B[second] = rows.conj()
            C[:, first] = columns
            C[:, second] = columns.conj()
        if singular or not abs(B).sum(axis=1).dot(abs(C).sum(axis=0)) <= 1e7 * norm(self.B) * norm(self.C):
            return self._schur_sides()
        return B, C

    def _schur_sides(self) -> tuple[Array, Array]:
        A, B, C = self.balanced
        T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(A, check_finite=False), check_finite=False)
        self._dynamics = np.asfortranarray(T)
        return U.conj().T @ B, C @ U

    def distrust(self) -> bool:
        """Go on to the next slower and safer form. False if there is none."""
        if self._dynamics is self.A:
            return False
        if self._dynamics is None:
            self._sides = self._schur_sides()
        else:
            self._sides = (self.B, self.C)
            self._dynamics = self.A
        return True

    def blurs_slow_modes(self, allowed: float) -> bool:
        """Whether rounding in far faster modes changes the gain at the slowest by more than `allowed`."""
        rates = abs(self.poles)
        if self.domain.discrete or rates.max() < STIFF * rates.min():
            return False
        frequency = 2 * rates.min()  # beside a resonance, where the solve itself is accurate
        error = self.matrices(np.array([frequency]))[0] - self.exact(frequency)
        return not largest_singular_value(error) <= allowed

    def pole_distance(self, frequency: float) -> float:
        """How far the nearest pole is from this point of the stability boundary."""
        return float(abs(self.domain.boundary(frequency) - self.poles).min())

    def exact(self, frequency: float) -> Array:
        """G at one frequency, by a solve with A itself."""
        if frequency == math.inf:
            return self.D.astype(complex)
        return response_at_point((self.A, self.B, self.C, self.D), self.domain.boundary(frequency))

    def matrices(self, frequencies: Array) -> Array:
        """G at each frequency, stacked. inf gives D."""
        finite = frequencies < math.inf
        if not finite.all() or not len(frequencies):
            G = np.tile(self.D + 0j, (len(frequencies), 1, 1))
            if finite.any():
                G[finite] = self.matrices(frequencies[finite])
            return G
        B, C = self._sides
        points = self.domain.boundary(frequencies)
        if self._dynamics is not None:
            return np.array([C.dot(self._resolvent(s)(B)) for s in points]) + self.D
        weights = 1 / (points[:, None] - self.poles)
        if self.D.size <= len(points):  # then the residues are the smaller product
            residues = (C.T[:, :, None] * B[:, None, :]).reshape(len(B), -1)
            return weights.dot(residues).reshape(-1, *self.D.shape) + self.D
        return (weights[:, None, :] * C).reshape(-1, len(B)).dot(B).reshape(-1, *self.D.shape) + self.D

    def scan(self, frequencies: Array) -> Array:
        """The largest singular values; with several inputs and outputs, only lower bounds of the low ones."""
        B, C = self._sides
        if min(self.D.shape) <= MANY_PORTS or self._dynamics is not None:
            return self.gains(frequencies, LOW)
        weights = 1 / (self.domain.boundary(frequencies)[:, None] - self.poles)
        v = np.cos(np.arange(1.0, B.shape[1] + 1) ** 2)[None]
        Bh = B.conj()
        Ch = C.conj()
        for _ in range(3):
            u = (v.dot(B.T) * weights).dot(C.T) + v.dot(self.D.T)
            u /= np.linalg.norm(u, axis=1, keepdims=True) + 1e-300
            v = (u.dot(Ch) * weights.conj()).dot(Bh) + u.dot(self.D)
        gains = np.linalg.norm(v, axis=1)
        high = ~(gains < LOW * gains.max())
        gains[high] = self.gains(frequencies[high])
        return gains

    def gains(self, frequencies: Array, low: float = 0.0) -> Array:
        """`largest_singular_values` at finite frequencies."""
        if len(frequencies) > 1 and len(frequencies) * self.D.shape[0] * max(self.B.shape) > 4e6:
            return np.concatenate([self.gains(half, low) for half in np.array_split(frequencies, 2)])
        return largest_singular_values(self.matrices(frequencies), low)

    def gain_and_slope(self, frequency: float) -> tuple[float, float]:
        """The largest singular value and its derivative in the frequency."""
        B, C = self._sides
        s = self.domain.boundary(frequency)
        if self._dynamics is None:
            weights = 1 / (s - self.poles)
            value, left, right = top_triplet((C * weights).dot(B) + self.D)
            change = (left.dot(C) * weights * weights).dot(B.dot(right))
        else:
            solve = self._resolvent(s)
            X = solve(B)
            value, left, right = top_triplet(C.dot(X) + self.D)
            change = left.dot(C).dot(solve(X.dot(right)))
        return value, float((change * s if self.domain.discrete else change).imag)

    @lazy
    def gain_at_infinity(self) -> float:
        """The limit in continuous time; 0 in discrete time, where there is none."""
        return largest_singular_value(self.D) if not self.domain.discrete and self.D.any() else 0.0

    def _resolvent(self, s: complex) -> Callable[[Array], Array]:
        assert self._dynamics is not None
        if self._dynamics is self.A:
            return partial(resolvent_solve, self.A, s=s)
        triangle = add_to_diagonal(self._dynamics.T, -s).T
        return lambda X: -lapack.ztrtrs(triangle, X)[0]

    def beside(self, B: Array, C: Array, D: Array) -> "Response":
        """The response of other inputs and outputs, in a form that is as safe."""
        other = Response(self.A, B, C, D, self.domain, self.modes)
        if self._dynamics is not None:
            other.distrust()
        if self._dynamics is self.A:
            other.distrust()
        return other
