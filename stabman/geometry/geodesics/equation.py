"""The geodesic equation ``K'' = -Gamma(K', K')``, and parallel transport along its solutions."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ...checks import Array
from ...errors import StabmanError
from ...linalg.dense import inner
from ..metric import Metric

#: The metric at a gain; None outside the manifold.
MetricAt = Callable[[Array], Metric | None]

TOLERANCE = 1e-11
MOST_STEPS = 400
#: A geodesic has reached the boundary when that is no more than this share of its length ahead.
ARRIVAL = 1e-6


class LeavesManifold(StabmanError):
    """A geodesic cannot be followed to its end."""

    def __init__(self, share: float) -> None:
        super().__init__(share)

    def __str__(self) -> str:
        return (
            f"the geodesic reaches the boundary of the stabilizing set after about {self.args[0]:.4g} of its "
            "length; shorten the tangent vector, or use retraction"
        )


def entry_units(metric: Metric) -> Array:
    """The change of each entry of the gain that has length 1."""
    rows = np.ones(metric.gramian.loop.B.shape[1]) if metric.Theta is None else metric.Theta.diagonal()
    return np.outer(rows, metric.W.diagonal()) ** -0.5


def follow(
    metric_at: MetricAt,
    K: Array,
    V: Array,
    *carried: Array,
    tolerance: float = TOLERANCE,
    arrival: float = ARRIVAL,
) -> Array:
    """After unit time: the gain, its velocity, and the `carried` vectors, stacked.

    The boundary is at a finite distance, and in the gain's entries a geodesic touches it and turns
    back as smoothly as a parabola. An integrator would step over that, so no step may last as long
    as the Gramian needs to blow up at its present rate.
    """
    from scipy.integrate import DOP853  # slow to import

    metric, state = metric_at(K), np.array([0 * K, V, *carried])
    assert metric is not None
    if not V.any():
        return np.array([K, *state[1:]])

    def slope(t: float, flat: Array) -> Array:
        moved, *vectors = flat.reshape(state.shape)
        if not np.isfinite(flat).all() or (here := metric_at(K + moved)) is None:
            return np.full_like(flat, np.nan)  # the integrator then takes a shorter step
        return np.array(
            [vectors[0], *(-here.vector(here.christoffel(vectors[0], X)) for X in vectors)]
        ).ravel()

    lengths = np.array([math.sqrt(inner(X, metric.lower(X))) or 1.0 for X in (V, V, *carried)])
    floor = tolerance * np.multiply.outer(lengths, entry_units(metric)).ravel()
    solver = DOP853(slope, 0.0, state.ravel(), 1.0, rtol=tolerance, atol=floor, first_step=1.0)
    for _ in range(MOST_STEPS):
        end = solver.y.reshape(state.shape)
        if solver.status == "failed" or (here := metric_at(K + end[0])) is None:
            break
        if solver.status == "finished":
            return np.array([K + end[0], *end[1:]])
        solver.max_step = 0.9 * _blow_up_time(here, end[1])
        if solver.max_step < min(arrival, (1 - solver.t) / 10):
            raise LeavesManifold(solver.t + 2 * solver.max_step)
        solver.step()
    raise LeavesManifold(solver.t)


def _blow_up_time(metric: Metric, V: Array) -> float:
    """One over the fastest relative growth of Y along V."""
    try:
        rate = scipy.linalg.eigvalsh(metric.gramian.derivative(V), metric.gramian.Y, check_finite=False)[-1]
    except np.linalg.LinAlgError:  # Y is singular to rounding
        rate = metric.gramian.derivative(V).trace() / metric.gramian.Y.trace()
    return 1 / rate if rate > 0 else math.inf
