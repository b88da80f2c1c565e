"""The geodesic equation ``K'' = -Gamma(K', K')``, and parallel transport along its solutions."""

import math

import numpy as np

from ...checks import Array
from ...errors import StabmanError
from ..metrics.lyapunov import LyapunovMetric
from ..sets import GainSet
from .paths import metric_inside, reach

TOLERANCE = 1e-11
MAX_STEPS = 400
#: A geodesic has reached the boundary when the distance to it is below this fraction of the geodesic's
#: length.
ARRIVAL = 1e-6


class LeavesManifold(StabmanError):
    """A geodesic cannot be followed to its end."""

    def __init__(self, fraction: float) -> None:
        super().__init__(fraction)

    def __str__(self) -> str:
        return (
            f"the geodesic reaches the boundary of the stabilizing set after about {self.args[0]:.4g} of its "
            "length; shorten the tangent vector, or use retraction"
        )


def follow(gains: GainSet, K: Array, V: Array, *carried: Array) -> Array:
    """Integrate a geodesic for unit time.

    Returns the gain, its velocity and the transported vectors, stacked.

    The boundary is at a finite distance, and in the gain's entries a geodesic touches it and turns
    back as smoothly as a parabola. An integrator would step over that, so no step may last as long
    as the Gramian needs to blow up at its present rate.
    """
    from scipy.integrate import DOP853  # slow to import

    metric = gains.metric(K)
    state = np.array([0 * K, V, *carried])
    if metric is None:
        fraction = reach(gains, K, V)
        if fraction < 1:
            raise LeavesManifold(fraction)
        return np.array([K + V, V, *carried])
    if not V.any():
        return np.array([K, *state[1:]])

    def slope(t: float, flat: Array) -> Array:
        moved, *vectors = flat.reshape(state.shape)
        if not np.isfinite(flat).all() or (here := metric_inside(gains, K + moved)) is None:
            return np.full_like(flat, np.nan)  # the integrator then takes a shorter step
        return np.array(
            [vectors[0], *(-here.vector(here.christoffel(vectors[0], X)) for X in vectors)]
        ).ravel()

    lengths = np.array([metric.length(X) or 1.0 for X in (V, V, *carried)])
    floor = TOLERANCE * np.multiply.outer(lengths, metric.units).ravel()
    solver = DOP853(slope, 0.0, state.ravel(), 1.0, rtol=TOLERANCE, atol=floor, first_step=1.0)
    for _ in range(MAX_STEPS):
        end = solver.y.reshape(state.shape)
        if solver.status == "failed" or not gains.admits(K + end[0]):
            break
        if solver.status == "finished":
            return np.array([K + end[0], *end[1:]])
        solver.max_step = 0.9 * min(_blow_up_time(each, end[1]) for each in gains.gramians(K + end[0]))
        if solver.max_step < min(ARRIVAL, (1 - solver.t) / 10):
            raise LeavesManifold(solver.t + 2 * solver.max_step)
        solver.step()
    raise LeavesManifold(solver.t)


def _blow_up_time(metric: LyapunovMetric, V: Array) -> float:
    """One over the fastest relative growth of Y along V."""
    rate = metric.gramian.fastest_growth(V)
    return 1 / rate if rate > 0 else math.inf
