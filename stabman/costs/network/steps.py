"""The cost of one step of the ADI iteration under a gain, and that step's adjoint.

With the steps of `linalg.sparse.adi` and ``U = K C V``, a step costs
``weight trace(V'Q V - 2 V'N U + U'R U)``. From the last step back, with Wb half of the derivative in the
residual::

    Z = inv(M)' (weight Q_K V + T' Wb),      Wb = carried Wb + Z

A change of F counts with ``-Z V'`` in the rows of M that hold F, and with ``Wb V'`` in those of T.
"""

import numpy as np
import scipy.sparse

from ...caching import RecentCache, lazy
from ...checks import Array, Sparse
from ...linalg.sparse.adi import MAX_SHIFTS, Stage, project_out
from ...linalg.sparse.lanes import LaneMatrix, Precision, add_inner_products, empty_block
from ...systems.matrices import is_identity
from ...systems.network import NetworkLoop
from ...systems.weights import SparseWeight
from .weights import NetworkCost


class _LaneWeight:
    """A `SparseWeight` that acts on blocks of probes."""

    def __init__(self, weight: SparseWeight, precision: Precision, factor: float = 1.0) -> None:
        self._matrix = LaneMatrix(factor * weight.matrix, precision)
        self._thin: Array = weight.thin.astype(precision)
        self._signs: Array = (factor * weight.signs).astype(precision)

    def times(self, X: Array, out: Array) -> Array:
        self._matrix.times(X, out=out)
        if len(self._signs):
            out += (self._thin.T * self._signs) @ (self._thin @ X)
        return out

    def forms(self, X: Array) -> Array:
        forms = self._matrix.forms(X)
        return forms + self._signs @ (self._thin @ X) ** 2 if len(self._signs) else forms


class StepCost:
    """The matrices of a cost under one gain, in one precision.

    The closed loop's weight is never formed, as a hub's row of the gain would make it dense.
    """

    def __init__(self, cost: NetworkCost, loop: NetworkLoop, precision: Precision) -> None:
        self.cost = cost
        self.loop = loop
        self.precision = precision
        self.network = loop.network
        self._gain = self.lanes(loop.state_gain)
        self._N = self.lanes(cost.weights.N) if cost.weights.N.nnz else None
        self._weighted = RecentCache[tuple[_LaneWeight, _LaneWeight]](MAX_SHIFTS + 1)
        self._through = RecentCache[LaneMatrix](2 * MAX_SHIFTS)
        self._controls = empty_block(loop.K.shape[0], precision)
        sources = cost.probes.sources
        if cost.noise is not None:
            sources = sources - self.network.B @ loop.K @ cost.noise
        self.sources = self.lanes(sources)

    def lanes(self, matrix: Sparse) -> LaneMatrix:
        """A matrix in this precision."""
        return LaneMatrix(matrix, self.precision)

    def weights(self, factor: float) -> tuple[_LaneWeight, _LaneWeight]:
        """Q and R times a factor."""
        Q, R, _ = self.cost.weights
        return self._weighted.get(
            factor, lambda: (_LaneWeight(Q, self.precision, factor), _LaneWeight(R, self.precision, factor))
        )

    def controls(self, V: Array, correction: Array | None = None) -> Array:
        """Minus the inputs of some states, with any open-loop correction. The next call overwrites them."""
        return self._gain.times(V, correction, self._controls)

    def values(self, V: Array, U: Array) -> Array:
        """The running cost of each probe, for the states V and the inputs -U."""
        Q, R = self.weights(1.0)
        values = Q.forms(V) + R.forms(U)
        return values if self._N is None else values - 2 * (U * self._N.T.times(V)).sum(axis=0, dtype=float)

    def slopes(self, weight: float, V: Array, U: Array, on_states: Array, on_controls: Array) -> None:
        """Write half of the derivatives of `weight` times `values`: in V through the loop, and in U."""
        Q, R = self.weights(weight)
        Q.times(V, on_states)
        R.times(U, on_controls)
        if self._N is not None:
            on_states -= weight * self._N.times(U)
            on_controls -= weight * self._N.T.times(V)
        self._gain.T.times(on_controls, on_states, on_states)

    def back(
        self, stage: Stage, V: Array, U: Array, on_residual: Array, work: tuple[Array, Array, Array]
    ) -> None:
        """One step of the adjoint. The last two of `work` get Z, and half of the derivative in U."""
        right, Z, on_controls = work
        self.slopes(stage.weight, V, U, right, on_controls)
        stage.T.T.times(on_residual, right, right)
        if stage.ignored is not None:
            project_out(stage.ignored.states, right)
        stage.factors.solve(right, Z, transpose=True)
        if stage.in_solve or self.network.algebraic.any():
            self.input_matrix(stage.in_solve, 1.0).T.times(Z, on_controls, on_controls)
        if stage.in_step:
            self.input_matrix(-stage.in_step, 0.0).T.times(on_residual, on_controls, on_controls)

    def input_matrix(self, differential: float, algebraic: float) -> LaneMatrix:
        """B of the shifted loop, with one factor on its differential rows and one on its algebraic rows."""

        def scaled() -> LaneMatrix:
            factors = self.loop.scale * np.where(self.network.algebraic, algebraic, differential)
            return self.lanes(scipy.sparse.diags_array(factors) @ self.network.B)

        return self._through.get((differential, algebraic), scaled)

    def measured(self, V: Array) -> Array:
        """``C V``. The next call overwrites it."""
        return V if self._C is None else self._C.times(V, out=self._measurements)

    def add_noise_slope(self, signs: Array, on_residual: Array, gradient: Array) -> None:
        """Add the gradient through the first residual, which sensor noise reaches by the gain."""
        if self.cost.noise is not None:
            noise = self.lanes(self.cost.noise).times(signs)
            on_inputs = self.lanes(self.network.B.T).times(on_residual)
            add_inner_products(self.cost.geometry.mask.positions, on_inputs, noise, -2.0, gradient)

    @lazy
    def _C(self) -> LaneMatrix | None:
        return None if is_identity(self.network.C) else self.lanes(self.network.C)

    @lazy
    def _measurements(self) -> Array:
        return empty_block(self.network.C.shape[0], self.precision)


def input_curvatures(cost: NetworkCost, through_states: Array | float = 0.0) -> Array:
    """The diagonal of R, or in discrete time of ``R + B'PB``, with its zeros replaced by a typical entry."""
    curvatures = cost.weights.R.diagonal() + np.nan_to_num(through_states).clip(0)
    typical = curvatures[curvatures > 0].mean() if curvatures.any() else 1.0
    return np.where(curvatures > 0, curvatures, typical)
