"""How an optimal LQR gain and its cost change with the plant and the weights.

At a fixed gain, with ``G = K C``, and Z the loop in discrete time or the identity in continuous time::

    dJ/dA = 2 P Z Y      dJ/dB = -dJ/dA G'      dJ/dC = K' (2 (R G - N') Y - B' dJ/dA)
    dJ/dQ = Y            dJ/dR = G Y G'         dJ/dN = -2 Y G'             dJ/dSigma = P

At a minimum these are also the derivatives of the optimal cost. For a cotangent of the gain, the implicit
function theorem gives minus their derivatives along the V that solves ``Hess J [V] = cotangent``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from ...checks import Array
from ...geometry.gram import gram_solver
from ...geometry.subspace import Subspace
from ...linalg.dense import norm, positive_diagonal, sym
from .lqr import LQWeights
from .trace import Quadratic

#: The relative residual to which Newton's equation is solved.
RESIDUAL = 1e-12
#: The Hessian counts as singular if its inverse is larger than its model's inverse by this factor.
SINGULAR = 1e8
#: The fraction of its diagonal that keeps that model invertible.
MODEL_DAMPING = 1e-9
#: A complex step this short gives the derivative of a polynomial to rounding.
COMPLEX_STEP = 1e-40


class Slopes(NamedTuple):
    """A cotangent for each matrix of an LQR problem."""

    A: Array
    B: Array
    Q: Array
    R: Array
    C: Array
    N: Array
    covariance: Array


class Sensitivity:
    """The LQR cost of a static gain on a plant without feedthrough, at one gain."""

    def __init__(self, cost: Quadratic, weights: LQWeights, space: Subspace) -> None:
        self.cost = cost
        self._space = space
        self._loop = loop = cost.gramian.loop
        self._R = weights.R
        self._N = np.zeros(loop.B.shape) if weights.N is None else weights.N

    def newton(self, covector: Array) -> Array | None:
        """The V on the structure with ``Hess J [V] = covector``; None if the Hessian is singular."""
        space, loop = self._space, self._loop
        right = space.coordinates(covector)
        if not right.any():
            return np.zeros(space.shape)
        # Without a structure this model is the Hessian at the optimum.
        factors = self.cost.gramian.W, 2 * loop.domain.input_curvature(self._R, loop.B, self.cost.P)
        model = gram_solver(
            space, *(X + MODEL_DAMPING * np.diag(positive_diagonal(X)) for X in factors), exact=False
        )

        def operator(function: Callable[[Array], Array]) -> scipy.sparse.linalg.LinearOperator:
            return scipy.sparse.linalg.LinearOperator((len(right),) * 2, function, dtype=float)

        hessian = operator(lambda x: space.coordinates(self.cost.hessian(space.matrix(x))))
        with np.errstate(all="ignore"):
            x, failed = scipy.sparse.linalg.cg(
                hessian, right, rtol=RESIDUAL, maxiter=10 * len(right), M=operator(model)
            )
        is_solved = not failed or norm(hessian @ x - right) <= RESIDUAL**0.5 * norm(right)
        return space.matrix(x) if is_solved and 0 < right @ x < SINGULAR * (right @ model(right)) else None

    @property
    def is_regular(self) -> bool:
        """Whether the Hessian is invertible.

        A generic right-hand side has a part along any flat direction.
        """
        space = self._space
        return (
            self.newton(space.matrix(np.random.default_rng(0).standard_normal(space.dimension))) is not None
        )

    def of_cost(self) -> Slopes:
        """The derivatives of the cost."""
        return self._formulas(self._loop.K, self.cost.P, self.cost.gramian.Y)

    def along(self, V: Array) -> Slopes:
        """The derivatives of `of_cost` along a change V of the gain."""
        loop, P = self._loop, self.cost.P
        unmet = self._R @ loop.state_gain - self._N.T - loop.domain.advance(loop.F.T, P @ loop.B).T
        change_of_P = loop.lyapunov.solve(sym(loop.times_C(V).T @ unmet), transpose=True)
        step = 1j * COMPLEX_STEP
        moved = self._formulas(
            loop.K + step * V,
            P + step * change_of_P,
            self.cost.gramian.Y + step * self.cost.gramian.derivative(V),
        )
        return Slopes(*(X.imag / COMPLEX_STEP for X in moved))

    def _formulas(self, K: Array, P: Array, Y: Array) -> Slopes:
        plant = self._loop.plant
        G = K @ plant.C
        on_A = 2 * P @ ((plant.A - plant.B @ G) @ Y if plant.domain.discrete else Y)
        on_G = 2 * (self._R @ G - self._N.T) @ Y - plant.B.T @ on_A
        return Slopes(on_A, -on_A @ G.T, Y, G @ Y @ G.T, K.T @ on_G, -2 * Y @ G.T, P)
