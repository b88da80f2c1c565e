"""The geodesic between two gains, by shooting."""

import math

import numpy as np

from ...checks import Array
from ...linalg.dense import inner, norm
from ..metric import Metric
from ..subspace import Subspace
from .equation import LeavesManifold, MetricAt, entry_units, follow
from .relaxation import side_lengths

#: The miss, relative to the distance, at which a shot has hit.
HIT = 1e-8
MOST_SHOTS = 20
#: A chord that bends by more than this share of its length is too long for single shots.
MOST_BEND = 0.7


def direct_log(metric_at: MetricAt, space: Subspace, K: Array, L: Array) -> Array | None:
    """One round of shots, aimed by the geodesic's Taylor series; None if the target is too far for that."""
    metric = inside(metric_at, K)
    guess, bend = aim(metric, L - K)
    V = shoot(metric_at, space, K, L, guess) if bend <= MOST_BEND else None
    if V is None or (bend > 0.1 and length(metric, V) > 1.01 * side_lengths(metric_at, np.array([K, L]))[0]):
        return None  # a geodesic longer than the chord is a detour
    return V


def aim(metric: Metric, chord: Array) -> tuple[Array, float]:
    """A velocity that goes along the chord to second order, and the relative size of that correction."""
    bend = metric.vector(metric.christoffel(chord, chord)) / 2
    share = length(metric, bend) / length(metric, chord)
    return chord + bend / max(2 * share, 1.0), share


def shoot(metric_at: MetricAt, space: Subspace, K: Array, L: Array, V: Array) -> Array | None:
    """Anderson's method on the miss, from V. A correction is as long at K as the miss is at L."""
    units, start_units = (entry_units(inside(metric_at, gain)) for gain in (L, K))
    distance, rounding = norm(V / start_units), 1e-15 * norm(L / units)
    velocities: list[Array] = []
    changes: list[Array] = []
    least, setbacks = math.inf, 0
    for _ in range(MOST_SHOTS):
        # While the aim is far off, a rough trajectory tells as much as an exact one.
        tolerance = max(min(1e-4 * (least / distance) ** 2, 1e-5), HIT / 10)
        miss = landing(metric_at, K, V, tolerance)[0] - L
        size, change = norm(miss / units), space.project(miss / units * start_units)
        if size <= HIT * distance + rounding and tolerance <= HIT:
            return V - change
        if not size <= 3 * least:
            if (setbacks := setbacks + 1) > 5:
                return None
            V = (V + velocities[-1]) / 2 if velocities else 0.9 * V
            continue
        velocities.append(V)
        changes.append(change)
        least, depth = min(least, size), min(len(changes), L.size + 1, 12)
        dV, dchange = (np.diff(history[-depth:], axis=0) for history in (velocities, changes))
        columns = (dchange / start_units).reshape(depth - 1, L.size).T
        weights = np.linalg.lstsq(columns, (changes[-1] / start_units).ravel(), rcond=1e-4)[0]
        V = V - changes[-1] - np.tensordot(weights, dV - dchange, 1)
    return None


def landing(metric_at: MetricAt, K: Array, V: Array, tolerance: float) -> Array:
    """The gain and the velocity with which a shot lands; NaN if it leaves the manifold."""
    try:
        if metric_at(K) is not None:
            return follow(metric_at, K, V, tolerance=tolerance, arrival=1e-2)
    except LeavesManifold:
        pass
    return np.full((2, *K.shape), np.nan)


def inside(metric_at: MetricAt, K: Array) -> Metric:
    """The metric at a gain that is known to be stabilizing."""
    metric = metric_at(K)
    assert metric is not None
    return metric


def length(metric: Metric, V: Array) -> float:
    """The norm of V."""
    return math.sqrt(inner(V, metric.lower(V)))
