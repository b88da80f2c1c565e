"""The state covariance of a loop, as a function of the gain."""

import numpy as np
import scipy.linalg

from ..caching import lazy
from ..checks import Array
from ..linalg.dense import sym
from ..systems.loop import Loop


class Gramian:
    """``Y = L(F, source)``, with its derivative in the gain and that derivative's adjoint.

    Parameters
    ----------
    coupling : ndarray, optional
        ``D21 B1'``, when the source is ``B1 B1'`` and measurement noise makes it move with the gain.
    gain_covariance : ndarray, optional
        Sigma_2, when the source contains ``C'K' Sigma_2 K C``.
    """

    #: The right-hand side of Y's equation, if Y was solved for in full.
    source: Array | None = None

    def __init__(
        self, loop: Loop, Y: Array, coupling: Array | None = None, gain_covariance: Array | None = None
    ) -> None:
        self.loop = loop
        self.Y = Y
        self.coupling = coupling
        self._last: tuple[Array, Array] | None = None
        # A change V of the gain changes the source by sym(feed V C) + C'V' bend V C.
        self._feed: Array | None = None
        if gain_covariance is not None:
            L = np.eye(len(gain_covariance)) if loop.input_map is None else loop.input_map
            self._feed = loop.state_gain.T @ gain_covariance @ L
            self._bend = L.T @ gain_covariance @ L

    @classmethod
    def of(
        cls, loop: Loop, source: Array, coupling: Array | None = None, gain_covariance: Array | None = None
    ) -> "Gramian":
        """The Gramian of a source, to which the term of `gain_covariance` is added."""
        if gain_covariance is not None:
            source = source + loop.state_gain.T @ gain_covariance @ loop.state_gain
        gramian = cls(loop, loop.lyapunov.solve(source), coupling, gain_covariance)
        gramian.source = source
        return gramian

    @lazy
    def YCt(self) -> Array:
        """``Y C'``."""
        return self.loop.times_Ct(self.Y)

    @lazy
    def W(self) -> Array:
        """``C Y C'``."""
        return self.loop.times_Ct(self.YCt.mT)

    @lazy
    def _M(self) -> Array:
        """``C Y Z'``, plus the coupling."""
        M = self.loop.domain.advance(self.loop.F, self.YCt).T
        return M if self.coupling is None else M + self.coupling

    def derivative(self, V: Array) -> Array:
        """``DY[V]``. The last one is kept, as a cost's Hessian and the connection both ask for it."""
        if self._last is None or not (self._last[0] == V).all():
            self._last = V.copy(), self.loop.lyapunov.solve(self._change(V))
        return self._last[1]

    def _change(self, V: Array) -> Array:
        """The source of the Lyapunov equation whose solution is ``DY[V]``."""
        change = self.loop.B.dot(-V.dot(self._M))
        if self._feed is not None:
            change += self._feed.dot(self.loop.times_C(V))
        return sym(change)

    @property
    def size(self) -> float:
        """The trace of Y."""
        return float(self.Y.trace(axis1=-2, axis2=-1).sum())

    def fastest_growth(self, V: Array) -> float:
        """The largest relative rate at which Y grows along V."""
        n = self.Y.shape[-1]
        change = self.derivative(V)
        pairs = zip(change.reshape(-1, n, n), self.Y.reshape(-1, n, n), strict=True)
        try:
            return max(scipy.linalg.eigvalsh(*pair, check_finite=False)[-1] for pair in pairs)
        except np.linalg.LinAlgError:  # Y is singular to rounding
            return float(change.trace(axis1=-2, axis2=-1).sum()) / self.size

    def taylor(self, V: Array) -> tuple[Array, Array]:
        """The coefficients of t and t^2 in Y along ``K + t V``, for a source without coupling."""
        loop = self.loop
        first = self.derivative(V)
        VC = self.loop.times_C(V)
        source = -sym(loop.domain.advance(loop.F, first @ VC.T) @ loop.B.T)
        if loop.domain.discrete:
            source += loop.B @ (V @ self.W @ V.T) @ loop.B.T
        if self._feed is not None:
            source += VC.T @ self._bend @ VC
        second = loop.lyapunov.solve(source)
        return first, second if loop.D is None else second - self.derivative(V @ loop.D @ V)

    def adjoint(self, S: Array) -> Array:
        """``DY*[S]``: the gradient of ``trace(S Y)`` in the gain, for a fixed symmetric S."""
        dual = self.loop.lyapunov.solve(S, transpose=True)
        gradient = self.loop.B.T.dot(dual).dot(self._M.T) * -2
        if self._feed is not None:
            gradient += 2 * self.loop.times_Ct(self._feed.T.dot(dual))
        return gradient
