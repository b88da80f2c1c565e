"""The curvature of the Lyapunov-weighted metric, in closed form."""

from ..checks import Array
from ..errors import InputError
from ..linalg.dense import inner
from .metric import Metric


def sectional_curvature(metric: Metric, V: Array, W: Array) -> float:
    """The curvature of the plane of the orthonormal V and W.

    As constant fields they give ``V W <V, W> - (W W <V, V> + V V <W, W>) / 2`` plus
    ``|Gamma(V, W)|^2 - <Gamma(V, V), Gamma(W, W)>``.
    """
    mixed = (metric.second_derivative(V + W, V, W) - metric.second_derivative(V - W, V, W)) / 4
    pure = (metric.second_derivative(W, V, V) + metric.second_derivative(V, W, W)) / 2
    across, along_V, along_W = (metric.christoffel(*pair) for pair in ((V, W), (V, V), (W, W)))
    return mixed - pure + inner(across, metric.vector(across)) - inner(along_V, metric.vector(along_W))


def orthonormal_pair(metric: Metric | None, V: Array, W: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the plane of V and W."""

    def product(X: Array, Y: Array) -> float:
        return inner(X, Y if metric is None else metric.lower(Y))

    rest = W - product(V, W) / (product(V, V) or 1.0) * V
    if not V.any() or product(rest, rest) <= 1e-20 * product(W, W):
        raise InputError("V and W are linearly dependent, so they span no plane to have a curvature")
    return V / product(V, V) ** 0.5, rest / product(rest, rest) ** 0.5
