"""The Krishnaprasad-Martin metric, which does not depend on the basis of the controller's states.

After Kraisler and Mesbahi, "Output-feedback Synthesis Orbit Geometry: Quotient Manifolds and LQG Direct
Policy Optimization".
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import autograd
import autograd.builtins
import autograd.numpy as anp
import numpy as np

from ...caching import lazy
from ...checks import Array, is_definite
from ...linalg.dense import positive_diagonal
from ...linalg.equations.differentiable import lyapunov_primitive
from ...systems.loop import Loop
from ...systems.realization import Realization
from ..gram import kronecker_sum
from ..subspace import Form, Subspace
from .base import Metric

#: The fraction of its diagonal that is added to a singular factor, as at a controller that is not minimal.
FILL = 1e-6


class Sides(NamedTuple):
    """The factors of the Krishnaprasad-Martin metric for a loop ``(F, G, H)`` with the Gramians X and P.

    It changes F by ``-B V C``, G by ``-B V D21`` and H by ``-D12 V C``.
    """

    #: ``D12' D12`` and ``B' P B``: what an input costs at once, and through the state.
    R: Array
    BtPB: Array
    #: ``C X C'`` and ``D21 D21'``: the measurements' covariance from the state, and from noise.
    W: Array
    N: Array

    def terms(self) -> list[tuple[Array, Array]]:
        """``trace(P dF X dF') + trace(dG' P dG) + trace(dH X dH')``, for `kronecker_sum`."""
        return [(self.BtPB, self.W + self.N), (self.R, self.W)]

    def product(self, duration: float) -> tuple[Array, Array]:
        """One product that has those terms and ``R V N``, with `duration` making their units agree."""
        return self.R + duration * self.BtPB, self.W + self.N / (duration or 1.0)


def with_km_channels(plant: Realization) -> Realization:
    """The plant with w a state disturbance and a sensor noise, and ``z = (C x, u)``."""
    p, m = plant.D.shape
    n = len(plant.A)
    k = plant.order
    B1 = np.eye(n, n - k + p - k)
    C1 = np.zeros((p - k + m - k, n))
    B1[n - k :] = 0
    C1[: p - k] = plant.C[: p - k]
    D12 = np.eye(len(C1), m, k - p)
    D21 = np.eye(p, B1.shape[1], n - k)
    return replace(plant, B1=B1, C1=C1, D11=np.zeros((len(C1), B1.shape[1])), D12=D12, D21=D21)


class KMMetric(Metric):
    """The Krishnaprasad-Martin metric at one gain. autograd differentiates its factors, which are `Sides`."""

    def __init__(self, space: Subspace, loop: Loop) -> None:
        super().__init__(space)
        self._loop = loop
        self._zero = np.zeros(space.shape)
        R, BtPB, W, N = self._sides(self._zero)
        # With redundant sensors and dependent actuators both, a change of Dk does nothing either.
        blind = not is_definite(W) and not is_definite(BtPB)
        self._fills = []
        for X in (BtPB + R, W + N):
            fill = FILL if blind or not is_definite(X) else 0.0
            self._fills.append(fill * np.diag(positive_diagonal(X)))
        self._lower = kronecker_sum(self._terms(self._zero))

    def lower(self, V: Array) -> Array:
        return self._lower(V)

    def derivative(self, U: Array) -> Form:
        terms, slopes = autograd.make_jvp(self._terms)(self._zero)(U)
        return kronecker_sum(
            [pair for (L, W), (dL, dW) in zip(terms, slopes, strict=True) for pair in ((dL, W), (L, dW))]
        )

    def second_derivative(self, U: Array) -> Form:
        def with_slopes(V: Array) -> Array:
            return autograd.builtins.tuple(autograd.make_jvp(self._terms)(V)(U))

        (terms, slopes), (_, bends) = autograd.make_jvp(with_slopes)(self._zero)(U)
        triples = zip(terms, slopes, bends, strict=True)
        return kronecker_sum(
            [pair for (L, W), (dL, dW), (d2L, d2W) in triples for pair in ((d2L, W), (2 * dL, dW), (L, d2W))]
        )

    def product_gradient(self, U: Array, V: Array) -> Array:
        pull_back, terms = self._traced
        return pull_back(tuple((U @ W @ V.T, U.T @ L @ V) for L, W in terms))

    @lazy
    def _traced(self) -> tuple[Callable[[tuple[tuple[Array, Array], ...]], Array], list[tuple[Array, Array]]]:
        return autograd.make_vjp(self._terms)(self._zero)

    def _terms(self, V: Array) -> Sequence[tuple[Array, Array]]:
        R, BtPB, W, N = self._sides(V)
        terms = Sides(R, BtPB + self._fills[0], W + self._fills[1], N).terms()
        return autograd.builtins.tuple(map(autograd.builtins.tuple, terms))

    def _sides(self, V: Array) -> Sides:
        """The factors under the gain ``K + V``, to the second order in V."""
        loop = self._loop
        dot = anp.dot
        B, C, D12, D21 = loop.B, loop.C, loop.D12, loop.D21
        if loop.D is not None:
            VD = dot(V, loop.D)
            DV = dot(loop.D, V)
            into = np.eye(len(VD)) - VD + dot(VD, VD)
            out = np.eye(len(DV)) - DV + dot(DV, DV)
            B = dot(B, into)
            D12 = dot(D12, into)
            C = dot(out, C)
            D21 = dot(out, D21)
        BV = dot(B, V)
        VC = dot(V, loop.C)
        F = loop.F - dot(BV, loop.C)
        G = loop.B1 - dot(BV, loop.D21)
        H = loop.C1 - dot(D12, VC)
        X = lyapunov_primitive(F, dot(G, G.T), loop.domain.discrete, False)
        P = lyapunov_primitive(F, dot(H.T, H), loop.domain.discrete, True)
        return Sides(dot(D12.T, D12), dot(dot(B.T, P), B), dot(dot(C, X), C.T), dot(D21, D21.T))
