"""Matrix products to about 29 digits, and the margin and the cost of a closed loop that they sharpen."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..checks import Array
from .dense import norm
from .domain import Domain

#: Poles whose distance from the least stable one is below this multiple of the margin are refined with it, as
#: they may be coupled.
CLUSTER_MARGINS = 10
#: Poles within this fraction of the loop's norm also join the cluster. Rounding scatters a fourfold pole by a
#: tenth of that distance.
CLUSTER_FRACTION = 1e-3
#: The number of refinement passes.
PASSES = 3


class Precise(NamedTuple):
    """A matrix as the unevaluated sum of two."""

    high: Array
    low: Array

    @classmethod
    def of(cls, M: Array) -> "Precise":
        return cls(M, np.zeros_like(M))

    @property
    def T(self) -> "Precise":
        return Precise(self.high.T, self.low.T)

    def plus(self, other: "Precise", sign: float = 1.0) -> "Precise":
        """The sum, or with the sign -1 the difference. Knuth's two-sum recovers its rounding error."""
        added = sign * other.high
        high = self.high + added
        part = high - self.high
        return Precise(high, (self.high - (high - part)) + (added - part) + self.low + sign * other.low)

    def after(self, M: Array) -> "Precise":
        """M times this matrix.

        Slices of half of the digits multiply without rounding (Ozaki, Ogita, Oishi and Rump,
        "Error-free transformations of matrix multiplication by using fast routines of matrix multiplication
        and its applications").
        """
        dropped_bits = math.ceil((55 + math.log2(max(len(self.high), 1))) / 2)
        left, right = _leading(M, 1, dropped_bits), _leading(self.high, 0, dropped_bits)
        left_rest, right_rest = M - left, self.high - right
        next_left, next_right = _leading(left_rest, 1, dropped_bits), _leading(right_rest, 0, dropped_bits)
        small = (
            left @ (right_rest - next_right)
            + (left_rest - next_left) @ right
            + left_rest @ right_rest
            + M @ self.low
        )
        return (
            Precise(left @ right, small)
            .plus(Precise.of(left @ next_right))
            .plus(Precise.of(next_left @ right))
        )


def _leading(M: Array, axis: int, dropped_bits: int) -> Array:
    """The entries rounded to one grid for each row or column."""
    exponents = np.frexp(abs(M).max(axis=axis, keepdims=True, initial=0.0))[1]
    grid = np.ldexp(1.0, exponents + dropped_bits)
    return (M + grid) - grid


def sharpened_margin(A: Array, B: Array, K: Array, C: Array, domain: Domain) -> float:
    """The stability margin of ``A - B K C``, without most of the rounding of that matrix and its eigenvalues.

    The Schur form of the least stable poles is corrected by its residual, taken in higher precision.
    """
    F, _, _, scale, _ = lapack.dgebal(A - B @ (K @ C), scale=1, permute=0)
    T, Z = scipy.linalg.schur(F, "complex")
    growths = domain.growth(T.diagonal())
    # The poles are taken relative to one of them, so that a cluster keeps its digits.
    origin = T.diagonal()[growths.argmax()]
    reach = CLUSTER_MARGINS * abs(growths.max()) + CLUSTER_FRACTION * norm(F)
    T, Z, _, count, *_ = lapack.ztrsen(growths >= growths.max() - reach, T, Z, job="N")
    near, others = slice(count), slice(count, None)

    parts = np.hstack([Z[:, near].real, Z[:, near].imag])
    vectors = Precise.of(parts)
    opened = vectors.after(A * scale / scale[:, None])
    fed = vectors.after(C * scale).after(K).after(B / scale[:, None])
    block = T[near, near]
    scaled = Precise.of(np.block([[block.real, block.imag], [-block.imag, block.real]])).after(parts)
    residuals = opened.plus(fed, -1).plus(scaled, -1)
    real, imaginary = np.hsplit(residuals.high + residuals.low, 2)

    corrected = T - origin * np.eye(len(T))
    corrected[:, near] += Z.conj().T @ (real + 1j * imaginary)
    # The Schur complement of the other poles is exact at one point, which is moved to the least stable pole.
    offset = 0.0
    for _ in range(PASSES):
        apart = corrected[others, others] - offset * np.eye(len(T) - count)
        through_others = corrected[near, others] @ np.linalg.solve(apart, corrected[others, near])
        offsets = np.linalg.eigvals(corrected[near, near] - through_others)
        offset = offsets[domain.growth(origin + offsets).argmax()]
    if not domain.discrete:
        return domain.margin(origin + offsets)
    # The numbers next to 1 are too far apart for a small margin, so 1 - |z|^2 is expanded around the origin.
    inside = float(1 - Fraction(origin.real) ** 2 - Fraction(origin.imag) ** 2)
    squares = inside - 2 * (origin.conjugate() * offsets).real - abs(offsets) ** 2
    return float((squares / (1 + abs(origin + offsets))).min())


def value_residual(
    A: Array,
    B: Array,
    K: Array,
    C: Array,
    weights: tuple[Array, Array, Array | None],
    value: Precise,
    domain: Domain,
) -> Array:
    """The residual of a value matrix in the Lyapunov equation of ``u = -K C x`` under some weights."""
    Q, R, N = weights

    def fed_back(X: Precise) -> Precise:
        return X.after(K.T).after(C.T)

    def closed(X: Precise) -> Precise:
        return X.after(A.T).plus(fed_back(X.after(B.T)), -1)

    moved = closed(value)
    total = closed(moved.T).plus(value, -1) if domain.discrete else moved.plus(moved.T)
    total = total.plus(Precise.of(Q)).plus(fed_back(fed_back(Precise.of(R)).T))
    if N is not None:
        cross = fed_back(Precise.of(N.T))
        total = total.plus(cross, -1).plus(cross.T, -1)
    return total.high + total.low
