"""A plant closed by a static gain."""

import math

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from ..caching import lazy
from ..checks import Array
from ..errors import InputError, NotStabilizingError
from ..linalg.dense import add_to_diagonal, balance, norm
from ..linalg.domain import Domain, format_eigenvalue
from ..linalg.equations.lyapunov import Lyapunov
from ..linalg.precise import sharpened_margin
from .realization import Realization

#: ``I + K D`` counts as singular beyond this condition number.
ILL_POSED = 1e12
#: A closed-loop matrix larger than this would overflow in its Gramians.
LARGEST_LOOP = 1e100
#: A margin above this fraction of the loop's norm has enough digits as the eigenvalues give it.
SHARP_FRACTION = 1e-2
#: A margin above this fraction of the loop's norm is surely positive. Rounding splits a double pole by about
#: 1e-8.
SURE_FRACTION = 1e-6
#: A smaller margin is trusted if refining it in higher precision changes it by less than this fraction.
SURE_ERROR = 1e-2
#: The numbers next to 1 are 2e-16 apart, so a smaller margin in discrete time has fewer than four digits.
MIN_DISCRETE_MARGIN = 1e-11
#: The order from which a loop may be multiplied as a sparse matrix.
SPARSE_FROM = 200
#: The largest fraction of nonzero entries at which that is faster.
SPARSE_DENSITY = 0.03
MARGINAL_ADVICE = ". If no gain moves a mode on the boundary, set_aside=True leaves it out of the manifold"


def loop_inverse(K: Array, D: Array) -> Array | None:
    """``inv(I + K D)``, or None if the loop is ill-posed."""
    product = K @ D
    _, _, inverse, singular = lapack.dgesv(add_to_diagonal(product, 1.0), np.eye(len(K)))
    if singular or not np.isfinite(inverse).all():
        return None
    if norm(inverse) * (1 + norm(product)) < ILL_POSED:
        return inverse
    # The units of the inputs may be to blame.
    if norm(balance(inverse)[0]) * (1 + norm(balance(product)[0])) < ILL_POSED:
        return inverse
    return None


def ill_posed_error() -> InputError:
    """The error for a gain with which u and y do not determine each other."""
    return InputError("the loop is ill-posed: I + K D is singular. Choose another gain, or filter u or y")


def not_stabilizing_error(name: str, eigenvalues: Array, domain: Domain) -> NotStabilizingError:
    """The error for a loop with these eigenvalues."""
    is_marginal = abs(domain.margin(eigenvalues)) <= 1e-12 * abs(eigenvalues).max() < np.inf
    return NotStabilizingError(
        f"{name} is not stabilizing: the closed loop has the eigenvalue "
        f"{format_eigenvalue(domain.least_stable(eigenvalues))}, which is not inside {domain.stable_region}. "
        f"stabilize(plant) finds a gain that is{MARGINAL_ADVICE if is_marginal else ''}"
    )


class Loop:
    """The loop closed by K, as the plant that a change of K acts on.

    Closing this loop with V gives the loop of ``K + V``. So every derivative can be written at
    V = 0, in the matrices F, B, C, D, B1, C1, D11, D12 and D21 of this object, whether or not the
    plant has feedthrough. D is None when it has none.
    """

    def __init__(self, plant: Realization, K: Array) -> None:
        self.plant = plant
        self.K = K
        self.domain = plant.domain
        self.B = plant.B
        self.C = plant.C
        self.D12 = plant.D12
        self.D21 = plant.D21
        self.D: Array | None = None
        self.input_map: Array | None = None  # inv(I + K D)
        self.effective_gain = K
        self.well_posed = True
        if plant.has_feedthrough:
            self._close_feedthrough()
        self._direct = plant.measures_state and self.D is None
        if plant.measures_state:
            self.state_gain = self.effective_gain
        else:
            self.state_gain = self.effective_gain.dot(plant.C)
        self.F = plant.A - plant.B.dot(self.state_gain)
        self.defined = self.well_posed and norm(self.F) < LARGEST_LOOP

    def _close_feedthrough(self) -> None:
        plant = self.plant
        inverse = loop_inverse(self.K, self.plant.D)
        if inverse is None:
            self.well_posed = False
            return
        self.input_map = inverse
        self.effective_gain = inverse @ self.K
        output_map = add_to_diagonal(-plant.D @ self.effective_gain, 1.0)  # inv(I + D K)
        self.B = plant.B @ inverse
        self.D = plant.D @ inverse
        self.D12 = plant.D12 @ inverse
        self.C = output_map @ plant.C
        self.D21 = output_map @ plant.D21

    @lazy
    def B1(self) -> Array:
        if not self.plant.has_sensor_noise:
            return self.plant.B1
        return self.plant.B1 - self.plant.B.dot(self.effective_gain.dot(self.plant.D21))

    @lazy
    def C1(self) -> Array:
        return self.plant.C1 - self.plant.D12.dot(self.state_gain)

    @lazy
    def D11(self) -> Array:
        if not self.plant.may_pass_w:
            return self.plant.D11
        return self.plant.D11 - self.plant.D12.dot(self.effective_gain).dot(self.plant.D21)

    @lazy
    def clean_D11(self) -> Array:
        """D11, or zeros if it is no more than the rounding left by a cancellation."""
        plant, D11 = self.plant, self.D11
        if not np.count_nonzero(D11):
            return D11
        terms = norm(plant.D11) + norm(plant.D12) * norm(self.effective_gain) * norm(plant.D21)
        return np.zeros_like(D11) if norm(D11) <= 1e-12 * terms else D11

    def times_C(self, X: Array) -> Array:
        """``X C``."""
        return X if self._direct else X.dot(self.C)

    def times_Ct(self, X: Array) -> Array:
        """``X C'``."""
        return X if self._direct else X.dot(self.C.T)

    def gathered(self, X: Array) -> Array:
        """X itself. The loop of a plant with modes sums X over the modes that fraction a gain."""
        return X

    def residual(self, Y: Array, X: Array, *, transpose: bool = False) -> Array:
        """The residual of Y in the Lyapunov equation with the source X."""
        F = self._stored_F
        return self.domain.lyapunov_residual(F.T if transpose else F, Y, X)

    @lazy
    def _stored_F(self) -> Array:
        """F in the form whose products are quickest."""
        is_sparse = len(self.F) >= SPARSE_FROM and np.count_nonzero(self.F) <= SPARSE_DENSITY * self.F.size
        return scipy.sparse.csr_array(self.F) if is_sparse else self.F

    @lazy
    def lyapunov(self) -> Lyapunov:
        """The factored Lyapunov operator of F."""
        return Lyapunov(self.F, self.domain)

    @property
    def stable(self) -> bool:
        """Whether the loop is well-posed and stable."""
        return self.defined and self.lyapunov.stable

    @property
    def eigenvalues(self) -> Array:
        """The closed-loop poles."""
        return self.lyapunov.eigenvalues if self.defined else np.array([math.inf + 0j])

    def residual_terms(self, Y: Array) -> Array:
        """For each entry of `residual`, the size of the terms that were rounded, including the terms of F."""
        plant = self.plant
        terms = abs(plant.A) + abs(plant.B).dot(abs(self.effective_gain).dot(abs(plant.C)))
        sizes = abs(Y)
        if self.domain.discrete:
            return 2 * terms.dot(sizes).dot(abs(self.F).T) + sizes
        return 2 * terms.dot(sizes)

    @property
    def margin(self) -> float:
        """The stability margin. Where it is small beside the loop, it is sharpened in higher precision."""
        rough = self.domain.margin(self.eigenvalues)
        if not self.defined or abs(rough) > SHARP_FRACTION * self._size:
            return rough
        return self._sharpened_margin

    @property
    def is_surely_stable(self) -> bool:
        """Whether the loop is stable by more than rounding can account for."""
        rough = self.domain.margin(self.eigenvalues)
        if not rough > (MIN_DISCRETE_MARGIN if self.domain.discrete else 0.0):
            return False
        if rough > SURE_FRACTION * self._size:
            return True
        return abs(self._sharpened_margin - rough) <= SURE_ERROR * rough

    @lazy
    def _size(self) -> float:
        return norm(balance(self.F)[0])

    @lazy
    def _sharpened_margin(self) -> float:
        plant = self.plant
        return sharpened_margin(plant.A, plant.B, self.effective_gain, plant.C, self.domain)

    def require_stable(self, name: str = "the gain") -> None:
        """Raise unless the loop is well-posed and stable."""
        if not self.well_posed:
            raise ill_posed_error()
        if not self.stable:
            raise not_stabilizing_error(name, self.eigenvalues, self.domain)
