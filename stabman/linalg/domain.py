"""The two time domains: where the stable region is, and what follows from that."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.linalg

from ..checks import Array
from ..errors import InputError
from .dense import EPS, add_to_diagonal, sym

#: An eigenvalue this close to the boundary, relative to its matrix's norm, could be on either side.
ROUNDING_MARGIN = 4 * EPS


class Domain(ABC):
    """Continuous or discrete time. Frequencies are in radians per time unit, or per sample."""

    discrete: bool
    highest_frequency: float
    stable_region: str

    @abstractmethod
    def growth(self, eigenvalues: Array) -> Array:
        """The growth of each eigenvalue: ``Re s``, or ``|z| - 1``.

        A mode is stable if its growth is negative.

        Throughout the package, the growth of a loop is the largest of these. That is the spectral abscissa in
        continuous time, and the spectral radius less one in discrete time.
        """

    @abstractmethod
    def outward(self, eigenvalues: Array | complex) -> Array:
        """The unit direction in which `growth` rises."""

    @abstractmethod
    def boundary(self, frequency: Any) -> Any:
        """The point ``i w`` or ``exp(i w)``."""

    @abstractmethod
    def as_continuous(self, eigenvalues: Array) -> Array:
        """The exponents of these modes: s, or ``log z``."""

    @abstractmethod
    def advance(self, F: Array, X: Array) -> Array:
        """``Z X``, where Z is I in continuous time and F in discrete time."""

    @abstractmethod
    def lyapunov_residual(self, F: Array, Y: Array, X: Array) -> Array:
        """``F Y + Y F' + X``, or ``F Y F' - Y + X``, for a symmetric Y."""

    @abstractmethod
    def shifted(self, A: Array, B: Array, shift: float) -> tuple[Array, Array]:
        """Shift the plant (A, B), so that a loop of the result is stable if the original's growth is below
        `shift`.
        """

    @abstractmethod
    def solve_riccati(self, A: Array, B: Array, Q: Array, R: Array, N: Array | None, balanced: bool) -> Array:
        """SciPy's solution of the algebraic Riccati equation."""

    def input_curvature(self, R: Array, B: Array, P: Array) -> Array:
        """What a change of input costs under the value matrix P: R, or ``R + B'PB``."""
        return R + B.T.dot(P).dot(B) if self.discrete else R

    def margin(self, eigenvalues: Array) -> float:
        """Minus the spectral abscissa, or one minus the spectral radius."""
        return -float(self.growth(eigenvalues).max()) if len(eigenvalues) else math.inf

    def least_stable(self, eigenvalues: Array) -> complex:
        """The eigenvalue of the largest growth."""
        return complex(eigenvalues[self.growth(eigenvalues).argmax()])

    def is_stable(self, eigenvalues: Array, size: float) -> bool:
        """Whether a matrix of norm `size` with these eigenvalues is stable beyond rounding."""
        return self.margin(eigenvalues) > ROUNDING_MARGIN * size


class _Continuous(Domain):
    discrete = False
    highest_frequency = math.inf
    stable_region = "the open left half-plane"

    def growth(self, eigenvalues: Array) -> Array:
        return eigenvalues.real

    def outward(self, eigenvalues: Array | complex) -> Array:
        return np.ones(np.shape(eigenvalues))

    def boundary(self, frequency: Any) -> Any:
        return 1j * frequency

    def as_continuous(self, eigenvalues: Array) -> Array:
        return eigenvalues

    def advance(self, F: Array, X: Array) -> Array:
        return X

    def lyapunov_residual(self, F: Array, Y: Array, X: Array) -> Array:
        return sym(F.dot(Y)) + X

    def shifted(self, A: Array, B: Array, shift: float) -> tuple[Array, Array]:
        return add_to_diagonal(A, -shift), B

    def solve_riccati(self, A: Array, B: Array, Q: Array, R: Array, N: Array | None, balanced: bool) -> Array:
        return scipy.linalg.solve_continuous_are(A, B, Q, R, s=N, balanced=balanced)


class _Discrete(Domain):
    discrete = True
    highest_frequency = math.pi
    stable_region = "the open unit disc"

    def growth(self, eigenvalues: Array) -> Array:
        return abs(eigenvalues) - 1

    def outward(self, eigenvalues: Array | complex) -> Array:
        return np.exp(1j * np.angle(eigenvalues))

    def boundary(self, frequency: Any) -> Any:
        return np.exp(1j * frequency)

    def as_continuous(self, eigenvalues: Array) -> Array:
        return np.log(np.where(abs(eigenvalues) < EPS, EPS, eigenvalues).astype(complex))

    def advance(self, F: Array, X: Array) -> Array:
        return F.dot(X)

    def lyapunov_residual(self, F: Array, Y: Array, X: Array) -> Array:
        return F.dot(F.dot(Y).T) - Y + X

    def shifted(self, A: Array, B: Array, shift: float) -> tuple[Array, Array]:
        return A / (1 + shift), B / (1 + shift)

    def solve_riccati(self, A: Array, B: Array, Q: Array, R: Array, N: Array | None, balanced: bool) -> Array:
        return scipy.linalg.solve_discrete_are(A, B, Q, R, s=N, balanced=balanced)


CONTINUOUS: Domain = _Continuous()
DISCRETE: Domain = _Discrete()


def as_sample_time(dt: Any) -> float | bool:
    """0.0 for continuous time, True for discrete time with no stated period, or the period."""
    if isinstance(dt, bool | np.bool_):
        return True if dt else 0.0
    if not isinstance(dt, int | float | np.integer | np.floating) or not 0 <= dt < math.inf:
        raise InputError(f"dt must be 0 (continuous time), True or a positive sample time, not {dt!r}")
    return float(dt)


def domain_of(dt: float | bool) -> Domain:
    """The domain of a sample time."""
    return DISCRETE if dt else CONTINUOUS


def format_eigenvalue(eigenvalue: complex) -> str:
    """An eigenvalue as it appears in messages; a complex one stands for its pair."""
    real = f"{eigenvalue.real + 0.0:.6g}"
    if abs(eigenvalue.imag) > 1e-9 * abs(eigenvalue):
        return f"{real} +/- {abs(eigenvalue.imag):.6g}j"
    return real


def same_sample_time(first: float | bool, second: float | bool) -> bool:
    """Whether two systems can share a loop. True goes with any period."""
    if first is True or second is True:
        return bool(first) == bool(second)
    return math.isclose(first, second, rel_tol=1e-9)


def held(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The continuous pair sampled under a zero-order hold."""
    n = len(A)
    scaled, units = scipy.linalg.matrix_balance(
        np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))), permute=False, separate=True
    )
    whole = scipy.linalg.expm(dt * scaled) * units[0][:, None] / units[0]
    return whole[:n, :n], whole[:n, n:]
