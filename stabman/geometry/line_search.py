"""A line searcher for pymanopt's optimizers that starts from the stability certificate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

from pymanopt.manifolds.manifold import Manifold

from ..checks import Array, as_choice
from .gains import Gains, gain_set
from .sets import GainSet

#: The part of the tight certificate that a step takes; at the certificate itself the proof fails.
CERTIFICATE_FRACTION = 0.99
#: The fraction of the predicted decrease that a step must achieve.
SUFFICIENT_DECREASE = 1e-4
MAX_TRIALS = 60


class CertificateLineSearcher:
    """A line searcher for pymanopt's optimizers, which backtracks from the stability certificate.

    Every trial point is stabilizing, and so is the segment that leads to it. On a `Product` the step is the
    least that our factors certify.

    Parameters
    ----------
    kind : {"tight", "norm"}
        The certificate, as in `StabilizingGains.certificate`.

    See Also
    --------
    StabilizingGains.certificate

    Examples
    --------
    >>> import pymanopt
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> searcher = stabman.CertificateLineSearcher()
    >>> optimizer = pymanopt.optimizers.SteepestDescent(line_searcher=searcher, verbosity=0)
    >>> optimizer.run(problem, initial_point=np.array([[5.0]])).point.round(3)
    array([[2.]])
    """

    def __init__(self, kind: str = "tight") -> None:
        self.kind = as_choice("kind", kind, "tight", "norm")
        self._decrease = 0.0

    def search(
        self,
        objective: Callable[[Array], float],
        manifold: Manifold,
        x: Array,
        d: Array,
        f0: float,
        df0: float,
    ) -> tuple[float, Array]:
        """The length of the step along d, and the new point. `df0` is the cost's slope along d."""
        if not df0 < 0:
            return 0.0, x
        guess = 4 * self._decrease / -df0 if self._decrease else max(abs(f0), 1.0) / -df0
        t = min(guess, CERTIFICATE_FRACTION * min_certificate(manifold, x, d, self.kind))
        for _ in range(MAX_TRIALS):
            point = manifold.retraction(x, t * d)
            change = objective(point) - f0
            if change <= SUFFICIENT_DECREASE * t * df0:
                self._decrease = -change
                return t * manifold.norm(x, d), point
            t = shortened(t, change, df0)
        return 0.0, x


def gain_factors(manifold: Manifold, *vectors: Array) -> Iterator[tuple[GainSet, Sequence[Array]]]:
    """Each of our manifolds in a product, with its parts of a point and of tangent vectors."""
    if isinstance(manifold, Gains):
        yield gain_set(manifold), vectors
    for factor, *parts in zip(getattr(manifold, "manifolds", ()), *vectors, strict=False):
        yield from gain_factors(factor, *parts)


def min_certificate(manifold: Manifold, x: Array, d: Array, kind: str) -> float:
    """A step that keeps every gain of a point stabilizing."""
    return min(
        (gains.certificate(K, V, kind) for gains, (K, V) in gain_factors(manifold, x, d)), default=math.inf
    )


def shortened(t: float, change: float, slope: float) -> float:
    """The step to try after t failed: the minimum of the parabola through what is known, within limits."""
    excess = change - t * slope
    if 0 < excess < float("inf"):
        return t * min(max(-t * slope / (2 * excess), 0.1), 0.5)
    return 0.3 * t
