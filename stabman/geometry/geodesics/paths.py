"""Straight segments and polygons that stay among the stabilizing gains."""

import numpy as np

from ...checks import Array
from ...errors import StabmanError
from ...linalg.dense import inner
from ..metrics.base import MeanMetric, Metric
from ..sets import GainSet

MAX_CERTIFICATES = 300
MAX_CORNERS = 40


def reach(gains: GainSet, K: Array, V: Array) -> float:
    """The fraction of the segment from K to ``K + V`` that stability certificates cover."""
    t = 0.0
    for _ in range(MAX_CERTIFICATES):
        step = gains.certificate(K + t * V, V, "tight")
        if t + step > 1 and gains.admits(K + V):
            return 1.0
        if not 1e-10 < step < np.inf or t + 0.9 * step >= 1 or not gains.admits(K + (t + 0.9 * step) * V):
            break
        t += 0.9 * step
    return t


def polygon(gains: GainSet, K: Array, L: Array) -> list[Array]:
    """Corners from K to L. The set is not convex, so both ends move inward until a segment joins them."""
    there, back = [K], [L]
    for _ in range(MAX_CORNERS):
        if _joined(gains, there[-1], back[-1]):
            return _straightened(gains, there + back[::-1])
        there.append(_inward(gains, there[-1]))
        back.append(_inward(gains, back[-1]))
    raise StabmanError(
        "log did not converge: no path of stabilizing gains joins these two, so they seem to lie in "
        "different components of the stabilizing set. Try gains that are nearer to each other"
    )


def _joined(gains: GainSet, K: Array, L: Array) -> bool:
    return all(gains.admits(K + t * (L - K)) for t in (0.5, 0.25, 0.75)) and reach(gains, K, L - K) == 1


def _inward(gains: GainSet, K: Array) -> Array:
    """One certified step down ``trace(Y) + <K, K>``, which is large near the boundary and far out."""

    def barrier(gain: Array) -> float:
        return sum(each.gramian.size + inner(gain, each.lower(gain)) for each in gains.gramians(gain))

    metrics = gains.gramians(K)
    gradient = np.sum(
        [
            each.product_gradient(K, K, np.eye(each.gramian.Y.shape[-1])) + 2 * each.lower(K)
            for each in metrics
        ],
        axis=0,
    )
    V = -MeanMetric(metrics).vector(gradient)
    height = barrier(K)
    slope = -inner(gradient, V)
    if not slope > 0:
        return K
    for t in min(height / slope, 0.9 * gains.certificate(K, V, "tight")) * 0.5 ** np.arange(20):
        if gains.admits(K + t * V) and barrier(K + t * V) < height - 0.3 * t * slope:
            return K + t * V
    return K


def _straightened(gains: GainSet, corners: list[Array]) -> list[Array]:
    """The polygon with shortcuts wherever one is stabilizing."""
    kept = [0]
    while (i := kept[-1]) < len(corners) - 1:
        later = range(len(corners) - 1, i + 1, -1)
        kept.append(next((j for j in later if _joined(gains, corners[i], corners[j])), i + 1))
    return [corners[i] for i in kept]


def metric_inside(gains: GainSet, K: Array) -> Metric | None:
    """The metric at a gain; None outside the set."""
    return gains.metric(K) if gains.admits(K) else None
