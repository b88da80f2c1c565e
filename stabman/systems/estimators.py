"""The regulator problem that is dual to a Kalman estimator's, and the estimator of a gain."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from ..checks import Matrix, MatrixLike, as_weight
from ..errors import InputError
from .forms import require_densifiable
from .matrices import dense, is_large
from .network import by_rows
from .plant import Plant, replaced
from .statespace import StateSpace
from .weights import as_sparse, as_sparse_weight

Form: TypeAlias = Literal["predictor", "filter"]


class Dual(NamedTuple):
    """The arguments of `design_lqr` whose gain is the transposed gain of an estimator."""

    plant: Plant
    Q: MatrixLike
    R: MatrixLike
    N: MatrixLike | None
    covariance: MatrixLike | None


class Estimation:
    """A plant with its checked noise. In continuous time both forms are the predictor."""

    def __init__(self, plant: Plant, W: MatrixLike, V: MatrixLike, N: MatrixLike | None, form: Form) -> None:
        self.plant = plant
        self.is_filter = form == "filter" and bool(plant.dt)
        if self.is_filter and plant.E is not None:
            raise InputError("the plant has an E, which form='filter' does not take; use form='predictor'")
        self._is_sparse = is_large(plant.A)
        self._A, self._C = self._stored(plant.A), self._stored(plant.C)
        self._W, self._V, self._N = self._state_noise(W, V, N)
        #: The part of the state's noise that the last measurement has revealed, as a multiple of its error.
        self._revealed = None
        if self.is_filter and self._N is not None:
            require_densifiable(plant.n_states)
            self._revealed = self._stored(dense(self._N) @ np.linalg.pinv(dense(self._V)))
            self._A = self._A - self._revealed @ self._C
            self._W = self._W - self._revealed @ self._N.T

    def _stored(self, matrix: MatrixLike) -> Matrix:
        return by_rows(matrix) if self._is_sparse else dense(matrix)

    def _covariance(self, name: str, value: MatrixLike, size: int) -> Matrix:
        if not self._is_sparse:
            return as_weight(name, value, size)
        weight = as_sparse_weight(name, value, size)
        return self._stored(as_weight(name, value, size)) if len(weight.signs) else weight.matrix

    def _state_noise(
        self, W: MatrixLike, V: MatrixLike, N: MatrixLike | None
    ) -> tuple[Matrix, Matrix, Matrix | None]:
        """The covariances of the noise on the state and on the measurement, and their cross covariance."""
        plant = self.plant
        p = plant.n_measurements
        size = plant.n_states if plant.B1 is None else plant.B1.shape[1]
        of_state, of_measurement = self._covariance("W", W, size), self._covariance("V", V, p)
        cross = self._stored(scipy.sparse.csr_array((size, p)))
        if N is not None:
            cross = self._stored(as_sparse("N", N, size, p))
            joint = scipy.sparse.block_array([[by_rows(of_state), cross], [cross.T, by_rows(of_measurement)]])
            self._covariance("the joint covariance [[W, N], [N', V]]", joint, size + p)
        if plant.B1 is not None:
            if plant.D21 is not None:
                D21 = self._stored(plant.D21)
                of_measurement = of_measurement + D21 @ of_state @ D21.T + D21 @ cross + cross.T @ D21.T
                cross = cross + of_state @ D21.T
            B1 = self._stored(plant.B1)
            of_state = B1 @ of_state @ B1.T
            cross = B1 @ cross
        return of_state, of_measurement, cross if abs(cross).sum() else None

    def dual(self, weight: MatrixLike | None) -> Dual:
        """The regulator problem whose cost is ``trace(weight covariance)`` of the estimate's error."""
        A, C, W, V = self._A, self._C, self._W, self._V
        # As a matrix it can stand in a list beside those of other plants.
        if isinstance(weight, float | int | list | tuple | np.ndarray):
            weight = self._covariance("weight", weight, self.plant.n_states)
        if self.is_filter:
            return Dual(Plant(A.T, (C @ A).T, dt=self.plant.dt), W, C @ W @ C.T + V, W @ C.T, weight)
        plant = replaced(self.plant, B1=None, C1=None, D11=None, D12=None, D21=None).dual()
        return Dual(plant, W, V, self._N, weight if self.plant.E is None else self._through_mass(weight))

    def _through_mass(self, weight: MatrixLike | None) -> MatrixLike:
        """The dual's covariance X with ``E' X E = weight``. The errors of algebraic states do not count."""
        E = by_rows(self.plant.E)
        masses = E.diagonal()
        if E.count_nonzero() == np.count_nonzero(masses):
            inverse = self._stored(scipy.sparse.diags_array(1 / np.where(masses, masses, np.inf)))
        else:
            require_densifiable(len(masses))
            inverse = np.linalg.pinv(E.toarray())
        return inverse.T @ self._covariance("weight", 1 if weight is None else weight, len(masses)) @ inverse

    def estimator(self, L: Matrix) -> StateSpace:
        """The system from ``(u, y)`` to the estimate of the state."""
        plant = self.plant
        stack = scipy.sparse.hstack if self._is_sparse else np.hstack
        A, C = self._A, self._C
        L, B, D, identity = map(self._stored, (L, plant.B, plant.D, scipy.sparse.eye_array(plant.n_states)))
        if not self.is_filter:
            return StateSpace(A - L @ C, stack([B - L @ D, L]), identity, dt=plant.dt, E=plant.E)
        # Its state is the prediction, which the measurement corrects.
        corrected = identity - L @ C
        gain = A @ L if self._revealed is None else A @ L + self._revealed
        return StateSpace(
            A @ corrected, stack([B - gain @ D, gain]), corrected, stack([-L @ D, L]), dt=plant.dt
        )
