"""The manifold of stabilizing gains."""

from functools import partial

import numpy as np

from ..caching import RecentCache, lazy
from ..checks import Array, MatrixLike, Seed, as_choice, as_matrix, as_weight
from ..errors import InputError
from ..linalg.dense import norm
from ..systems.forms import realization_of
from ..systems.matrices import is_large, require_dense
from ..systems.plant import PlantLike, as_plant
from .curvature import orthonormal_pair, sectional_curvature
from .gains import Gains
from .geodesics.multiple_shooting import far_log
from .geodesics.paths import metric_inside, polygon, shoot_from
from .geodesics.shooting import direct_log
from .point import Weights
from .sets import GainSet, StableSet
from .sparse_set import SparseStableSet
from .structure import Structure, StructureLike, as_structure

#: pymanopt's centroid asks for `dist` and then for `log` between the same gains.
REMEMBERED_LOGS = 128
#: `christoffel_symbols` refuses a larger dimension; the array would pass 200 MB.
MOST_SYMBOLS = 300


class StabilizingGains(Gains):
    r"""The gains on a structure that stabilize a plant, as a pymanopt manifold.

    A point is the ``(m, p)`` array K of ``u = -K y``. With ``F = A - B K C`` the metric is

    .. math:: \langle U, V \rangle_K = \operatorname{trace}(U' \Theta V C Y C'), \qquad
              Y = L(F, \Sigma + C'K' \Sigma_2 K C),

    after Talebi and Mesbahi, "Policy Optimization over Submanifolds for Linearly Constrained
    Feedback Synthesis".

    Parameters
    ----------
    plant : Plant
    structure : Structure or boolean array, optional
    covariance : array_like, optional
        Sigma, of the initial state; the identity by default. `lqr_problem` uses it too.
    metric : {"lyapunov", "euclidean"}
    input_weight, gain_covariance : array_like, optional
        Theta (positive definite) and Sigma_2, both m by m. They change the metric, never a cost.
    seed : int or Generator, optional
        For random points and vectors. Without it they follow ``numpy.random.seed``, as in pymanopt.

    Examples
    --------
    >>> M = stabman.StabilizingGains(stabman.Plant(1, 1))  # x' = x + u
    >>> M.contains(2), M.contains(0.5)
    (True, False)
    >>> round(float(M.dist(2, 5)), 6)
    1.414214
    """

    def __init__(
        self,
        plant: PlantLike,
        structure: StructureLike | None = None,
        *,
        covariance: MatrixLike | None = None,
        metric: str = "lyapunov",
        input_weight: MatrixLike | None = None,
        gain_covariance: MatrixLike | None = None,
        seed: Seed = None,
    ) -> None:
        self.plant = plant = as_plant(plant)
        self.metric = as_choice("metric", metric, "lyapunov", "euclidean")
        n, m = plant.n_states, plant.n_controls
        self._describe(as_structure(structure, (m, plant.n_measurements)), "Stabilizing gains", seed)
        if metric == "euclidean" and (input_weight is not None or gain_covariance is not None):
            raise InputError(
                "input_weight and gain_covariance shape the Lyapunov metric; use metric='lyapunov'"
            )
        if covariance is not None:
            require_dense(plant.A, "a covariance")
        self._given = (
            None if covariance is None else as_weight("covariance", covariance, n),
            None if input_weight is None else as_weight("input_weight", input_weight, m, definite=True),
            None if gain_covariance is None else as_weight("gain_covariance", gain_covariance, m),
        )
        self._logs: RecentCache[Array] = RecentCache(REMEMBERED_LOGS)

    def certificate(
        self, K: MatrixLike, V: MatrixLike, kind: str = "tight", *, weight: MatrixLike | None = None
    ) -> float:
        """A number s such that ``K + t V`` is stabilizing for all ``0 <= t < s``; it may be inf.

        Parameters
        ----------
        kind : {"tight", "norm"}
            "tight" is the largest s for which ``P = L(F', weight)`` proves it; "norm" is the paper's bound.
        weight : array_like, optional
            Positive definite, n by n; the identity by default.
        """
        kind, loop = as_choice("kind", kind, "tight", "norm"), stable_set(self).stable_point(K).loop
        proof = None
        if weight is not None:
            weight = as_weight("weight", weight, len(loop.F), definite=True)
            proof = weight, loop.lyapunov.solve(weight, transpose=True)
        return stable_set(self).certificate(loop.K, as_matrix("V", V, *self.structure.shape), kind, proof)

    def christoffel(self, K: MatrixLike, V: MatrixLike, W: MatrixLike) -> Array:
        """The tangent vector ``Gamma(V, W)``: the covariant derivative along V of the constant field W."""
        metric, V, W = (
            self._set.metric(self._set.checked(K)),
            self._set.tangent("V", V),
            self._set.tangent("W", W),
        )
        return np.zeros_like(V) if metric is None else metric.vector(metric.christoffel(V, W))

    def christoffel_symbols(self, K: MatrixLike) -> Array:
        """The array with ``Gamma(E[i], E[j]) = sum_k symbols[k, i, j] E[k]`` for ``E = structure.basis``.

        Dimensions above 300 are refused.
        """
        if self.dim > MOST_SYMBOLS:
            raise InputError(
                f"the manifold has dimension {self.dim}, and christoffel_symbols forms its array only up to "
                f"{MOST_SYMBOLS}; christoffel(K, V, W) gives the contracted symbol at any size"
            )
        metric, basis = self._set.metric(self._set.checked(K)), self.structure.basis
        if metric is None or not self.dim:
            return np.zeros((self.dim,) * 3)
        slopes = np.array([metric.gram_derivative(U, basis) for U in basis])  # [k, i, j]: d_k <E_i, E_j>
        lowered = (slopes.transpose(1, 0, 2) + slopes.transpose(2, 1, 0) - slopes) / 2
        gram = np.tensordot(basis, [metric.lower(E) for E in basis], axes=([1, 2], [1, 2]))
        return np.linalg.solve(gram, lowered.reshape(self.dim, -1)).reshape(slopes.shape)

    def exp(self, point: MatrixLike, tangent_vector: MatrixLike) -> Array:
        """The end of the geodesic that leaves `point` with this velocity, after unit time.

        The metric is not complete: a geodesic that reaches the boundary raises `StabmanError`.
        """
        return shoot_from(self._set, self._set.member(point), self._set.tangent("V", tangent_vector))[0]

    def log(self, point_a: MatrixLike, point_b: MatrixLike) -> Array:
        """The velocity whose geodesic leads from `point_a` to `point_b`.

        It is found by shooting; a far target is aimed at along a path of stabilizing gains, pulled tight. If
        that fails, or the gains lie in different components, `StabmanError` is raised.
        """
        K, L = self._set.member(point_a), self._set.member(point_b, "the second gain")
        return self._logs.get((K.tobytes(), L.tobytes()), lambda: self._log(K, L)).copy()

    def dist(self, point_a: MatrixLike, point_b: MatrixLike) -> float:
        """The length of the geodesic of `log`."""
        return self.norm(point_a, self.log(point_a, point_b))

    def pair_mean(self, point_a: MatrixLike, point_b: MatrixLike) -> Array:
        """The midpoint of the geodesic of `log`."""
        return self.exp(point_a, self.log(point_a, point_b) / 2)

    def parallel_transport(self, K: MatrixLike, V: MatrixLike, W: MatrixLike) -> Array:
        """W, carried along the geodesic from K to ``exp(K, V)``."""
        return shoot_from(
            self._set, self._set.member(K), self._set.tangent("V", V), self._set.tangent("W", W)
        )[2]

    def sectional_curvature(self, K: MatrixLike, V: MatrixLike, W: MatrixLike) -> float:
        """The curvature of the plane that V and W span."""
        metric, V, W = (
            self._set.metric(self._set.member(K)),
            self._set.tangent("V", V),
            self._set.tangent("W", W),
        )
        V, W = orthonormal_pair(metric, V, W)
        return 0.0 if metric is None else sectional_curvature(metric, V, W)

    def weingarten(self, K: MatrixLike, V: MatrixLike, normal: MatrixLike) -> Array:
        """The Weingarten map of the structure inside all stabilizing gains, applied to V.

        Its inner product with a tangent U is that of `normal` with the second fundamental form of
        V and U. A tangential part of `normal` does not count.
        """
        metric, V = self._set.metric(K := self._set.member(K)), self._set.tangent("V", V)
        normal = as_matrix("normal", normal, *self.structure.shape)
        if metric is None:
            return np.zeros_like(V)
        return metric.vector(metric.connection_term(V, normal - self.projection(K, normal)))

    @lazy
    def _set(self) -> GainSet:
        if is_large(self.plant.A) and self.metric == "euclidean":
            return SparseStableSet(self.plant, self.structure)
        require_dense(self.plant.A, "the Lyapunov metric, or a certificate,")
        plant, covariance = realization_of(self.plant), self._given[0]
        if covariance is not None and len(covariance) != len(plant.A):
            raise InputError("E is singular, so the states are not independent and can have no covariance")
        return StableSet(Weights(plant, *self._given), self.structure, curved=self.metric == "lyapunov")

    @lazy
    def _dense_set(self) -> StableSet:
        if isinstance(self._set, StableSet):
            return self._set
        require_dense(self.plant.A, "the Lyapunov metric, or a certificate,")
        return StableSet(Weights(realization_of(self.plant), *self._given), self.structure, curved=False)

    def _log(self, K: Array, L: Array) -> Array:
        if self.metric == "euclidean" or norm(self._space.project(L - K)) <= 1e-14 * norm(K):
            return shoot_from(self._set, K, self._space.project(L - K))[1]
        if (V := direct_log(partial(metric_inside, self._set), self._space, K, L)) is None:
            V = far_log(partial(metric_inside, self._set), self._space, np.array(polygon(self._set, K, L)))
        return self._space.project(V)


def stable_set(manifold: StabilizingGains) -> StableSet:
    """The manifold's set, with its plant made dense."""
    return manifold._dense_set  # noqa: SLF001


def restricted(manifold: StabilizingGains, structure: Structure) -> StabilizingGains:
    """The same plant and metric, on another structure."""
    if structure is manifold.structure:
        return manifold
    other = StabilizingGains(manifold.plant, structure, metric=manifold.metric)
    other.__dict__.update({name: vars(manifold)[name] for name in ("_given", "_generator")})
    return other
