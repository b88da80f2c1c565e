"""Matrix products to about 22 digits, and the margin and the cost of a closed loop that they sharpen."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..checks import Array
from .dense import EPS, norm
from .domain import Domain

#: The poles within this many margins of the least stable one are sharpened together, as they may be coupled.
CLUSTER_MARGINS = 10
#: So are those within this share of the loop's norm. Rounding scatters a triple pole about that far.
CLUSTER_SHARE = 1e-5
#: Eigenvectors with a larger condition number are those of an exact Jordan block, and sharpen nothing.
DEFECTIVE = 0.01 / EPS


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

        The leading halves of the digits multiply without rounding (Ozaki, Ogita, Oishi and Rump,
        "Error-free transformations of matrix multiplication by using fast routines of matrix multiplication
        and its applications").
        """
        dropped_bits = math.ceil((55 + math.log2(max(len(self.high), 1))) / 2)
        left = _leading(M, 1, dropped_bits)
        right = _leading(self.high, 0, dropped_bits)
        return Precise(
            left @ right, left @ (self.high - right + self.low) + (M - left) @ (self.high + self.low)
        )


def _leading(M: Array, axis: int, dropped_bits: int) -> Array:
    """The entries rounded to one grid for each row or column."""
    exponents = np.frexp(abs(M).max(axis=axis, keepdims=True, initial=0.0))[1]
    grid = np.ldexp(1.0, exponents + dropped_bits)
    return (M + grid) - grid


def sharpened_margin(A: Array, B: Array, K: Array, C: Array, domain: Domain) -> float | None:
    """The stability margin of ``A - B K C``, without most of the rounding of that matrix and its eigenvalues.

    The least stable poles are corrected by the residuals of their eigenvectors, taken in higher precision.
    None if the eigenvectors are parallel.
    """
    F, (scale, _) = scipy.linalg.matrix_balance(A - B @ (K @ C), permute=False, separate=True)
    poles, left, right = scipy.linalg.eig(F, left=True)
    growths = domain.growth(poles)
    near = growths >= growths.max() - CLUSTER_MARGINS * abs(growths.max()) - CLUSTER_SHARE * norm(F)
    poles, left, right = poles[near], left[:, near], right[:, near]
    overlaps = left.conj().T @ right
    if not np.linalg.svd(overlaps, compute_uv=False)[-1] * DEFECTIVE > 1:
        return None

    parts = np.hstack([right.real, right.imag])
    vectors = Precise.of(parts)
    opened = vectors.after(A * scale / scale[:, None])
    fed = vectors.after(C * scale).after(K).after(B / scale[:, None])
    rotation = np.kron([[1, 0], [0, 1]], np.diag(poles.real)) + np.kron(
        [[0, 1], [-1, 0]], np.diag(poles.imag)
    )
    scaled = Precise.of(rotation).after(parts)
    residuals = opened.plus(fed, -1).plus(scaled, -1)
    real, imaginary = np.hsplit(residuals.high + residuals.low, 2)
    correction = np.linalg.solve(overlaps, left.conj().T @ (real + 1j * imaginary))
    # The poles are taken relative to one of them, so that a cluster keeps its digits.
    origin = poles[domain.growth(poles).argmax()]
    return domain.margin(origin + np.linalg.eigvals(np.diag(poles - origin) + correction))


def value_residual(
    A: Array,
    B: Array,
    K: Array,
    C: Array,
    weights: tuple[Array, Array, Array | None],
    P: Array,
    domain: Domain,
) -> Array:
    """What a value matrix P leaves of the Lyapunov equation of ``u = -K C x`` with the weights Q, R and N."""
    Q, R, N = weights

    def fed_back(X: Precise) -> Precise:
        return X.after(K.T).after(C.T)

    def closed(X: Precise) -> Precise:
        return X.after(A.T).plus(fed_back(X.after(B.T)), -1)

    value = Precise.of(P)
    moved = closed(value)
    total = closed(moved.T).plus(value, -1) if domain.discrete else moved.plus(moved.T)
    total = total.plus(Precise.of(Q)).plus(fed_back(fed_back(Precise.of(R)).T))
    if N is not None:
        cross = fed_back(Precise.of(N.T))
        total = total.plus(cross, -1).plus(cross.T, -1)
    return total.high + total.low
