"""A plant with modes, closed by a static gain in each."""

import math

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...errors import NotStabilizingError
from ...linalg.dense import norm, sym
from ...linalg.equations.moments import MomentOperator, carried, mixed
from ..loop import LARGEST_LOOP
from .system import MomentSystem


class MomentLoop:
    """The counterpart of `Loop` for a plant with modes, with a stack of matrices wherever `Loop` has one.

    A change V of the gain changes each term by ``-B_l V C``. In the moments that meets ``Z_l``, which is the
    term itself, except for the drift of continuous time, where it is I.
    """

    D = None
    input_map = None

    def __init__(self, plant: MomentSystem, K: Array, *, rough: bool = False) -> None:
        self.plant = plant
        self.K = K
        self.domain = plant.domain
        self.B = plant.B[0]
        self.C = plant.C
        self.state_gain = self.times_C(K)
        self.terms = plant.A - plant.B @ self.state_gain
        self.F = self.terms[0]
        self.defined = norm(self.terms) < LARGEST_LOOP
        self._rough = rough
        #: The terms that act on both sides of the moments.
        self._squared = slice(None) if self.domain.discrete else slice(1, None)

    def times_C(self, X: Array) -> Array:
        """``X C``, in each mode."""
        if self.plant.measures_state:
            return np.broadcast_to(X, (self.plant.modes, *X.shape[-2:]))
        return X @ self.C

    def times_Ct(self, X: Array) -> Array:
        """``X C'``."""
        return X if self.plant.measures_state else X @ self.C.mT

    def gathered(self, X: Array) -> Array:
        """The sum over the modes, if they share their gain."""
        return X.sum(axis=0) if self.plant.is_common else X

    @lazy
    def lyapunov(self) -> MomentOperator:
        """The operator of the second moments."""
        return MomentOperator(self.terms, self.plant.chain, self.plant.units, rough=self._rough)

    def residual(self, Y: Array, X: Array, *, transpose: bool = False) -> Array:
        """The residual of the stack Y in the equation with the source X."""
        return self.lyapunov.residual(Y, X, transpose=transpose)

    def residual_terms(self, Y: Array) -> Array:
        """For each entry of `residual`, the size of the terms whose rounding it has."""
        terms = abs(self.plant.A) + abs(self.plant.B) @ abs(self.state_gain)
        sizes = abs(Y)
        weights = abs(self.plant.chain.weights).T
        if self.domain.discrete:
            return sizes + 2 * mixed(weights, (terms @ sizes @ abs(self.terms).mT).sum(axis=0))
        return 2 * terms[0] @ sizes + carried(terms[1:], sizes, False) + mixed(weights, sizes)

    @property
    def stable(self) -> bool:
        """Whether the loop is mean-square stable, under its discount. Over a horizon every loop is."""
        return self.defined and self.lyapunov.stable

    @property
    def eigenvalues(self) -> Array:
        """Equivalent poles: the least stable one grows like the square root of the second moments."""
        return self.lyapunov.eigenvalues if self.defined else np.array([math.inf + 0j])

    @property
    def margin(self) -> float:
        """The stability margin of the root of the second moments."""
        return self.domain.margin(self.eigenvalues)

    def require_stable(self, name: str = "the gain") -> None:
        """Raise unless the loop is stable."""
        if not self.stable:
            raise NotStabilizingError(
                f"{name} is not mean-square stabilizing: its stability margin is "
                f"{self.domain.margin(self.eigenvalues):.6g}. stabilize(plant) finds a gain that is"
            )

    def _ahead(self, P: Array) -> Array:
        """The value matrix that a step meets, on average."""
        return mixed(self.plant.chain.weights, P) if self.domain.discrete else P

    def input_slope(self, P: Array) -> Array:
        """``sum B_l' P Z_l``."""
        ahead = self._ahead(P)
        slope = (self.plant.B[self._squared].mT @ ahead @ self.terms[self._squared]).sum(axis=0)
        return slope if self.domain.discrete else slope + self.B.mT @ P

    def input_curvature(self, P: Array) -> Array:
        """``sum B_l' P B_l``, over the terms that act on both sides."""
        return carried(self.plant.B[self._squared], self._ahead(P), True)

    def change(self, first: Array, second: Array | None = None) -> Array:
        """The source that a change of the gain adds: from ``V C Y``, and to second order from ``V W V'``."""
        B = self.plant.B[self._squared]
        halves = (B @ (first @ self.terms[self._squared].mT)).sum(axis=0)
        source = -sym(halves if self.domain.discrete else halves + self.B @ first)
        if second is not None:
            source += carried(B, second, False)
        return mixed(self.plant.chain.weights.T, source) if self.domain.discrete else source
