"""The manifold of stabilizing gains."""

from typing import Any

import numpy as np

from ..caching import RecentCache, lazy
from ..checks import Array, Seed, as_choice, as_matrix, as_weight
from ..errors import InputError
from ..linalg.certificates import norm_certificate, tight_certificate
from ..linalg.dense import norm
from ..systems.matrices import is_large, require_dense
from ..systems.plant import as_plant
from ..systems.realization import Realization
from .anchor import find_anchor
from .curvature import orthonormal_pair, sectional_curvature
from .flat import Gains
from .geodesics import LeavesManifold, follow
from .large import LargeGains
from .metric import Metric
from .multiple_shooting import far_log
from .paths import polygon, reach
from .point import Point, Weights
from .shooting import direct_log
from .structure import Structure, as_structure

#: How many gains keep their factorizations.
REMEMBERED_POINTS = 4
#: pymanopt's centroid asks for `dist` and then for `log` between the same gains.
REMEMBERED_LOGS = 128
#: `christoffel_symbols` refuses a larger dimension; the array would pass 200 MB.
MOST_SYMBOLS = 300
#: The length of the walk that `random_point` takes.
RANDOM_STEPS = 5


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
    """

    def __init__(
        self,
        plant: Any,
        structure: Any = None,
        *,
        covariance: Any = None,
        metric: str = "lyapunov",
        input_weight: Any = None,
        gain_covariance: Any = None,
        seed: Seed = None,
    ) -> None:
        self.plant = plant = as_plant(plant)
        self.metric = as_choice("metric", metric, "lyapunov", "euclidean")
        n, m = plant.n_states, plant.n_controls
        super().__init__(as_structure(structure, (m, plant.n_measurements)), "Stabilizing gains", seed)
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
        self._points: RecentCache[Point] = RecentCache(REMEMBERED_POINTS)
        self._large = (
            LargeGains(plant, self.structure) if is_large(plant.A) and metric == "euclidean" else None
        )
        self._logs: RecentCache[Array] = RecentCache(REMEMBERED_LOGS)

    def certificate(self, K: Any, V: Any, kind: str = "tight", *, weight: Any = None) -> float:
        """A number s such that ``K + t V`` is stabilizing for all ``0 <= t < s``; it may be inf.

        Parameters
        ----------
        kind : {"tight", "norm"}
            "tight" is the largest s for which ``P = L(F', weight)`` proves it; "norm" is the paper's bound.
        weight : array_like, optional
            Positive definite, n by n; the identity by default.
        """
        kind, loop = as_choice("kind", kind, "tight", "norm"), self._stable_point(K).loop
        proof = None
        if weight is not None:
            weight = as_weight("weight", weight, len(loop.F), definite=True)
            proof = weight, loop.lyapunov.solve(weight, transpose=True)
        return self._certificate(loop.K, as_matrix("V", V, *self.structure.shape), kind, proof)

    def christoffel(self, K: Any, V: Any, W: Any) -> Array:
        """The tangent vector ``Gamma(V, W)``: the covariant derivative along V of the constant field W."""
        metric, V, W = self._metric(self._checked(K)), self._tangent("V", V), self._tangent("W", W)
        return np.zeros_like(V) if metric is None else metric.vector(metric.christoffel(V, W))

    def christoffel_symbols(self, K: Any) -> Array:
        """The array with ``Gamma(E[i], E[j]) = sum_k symbols[k, i, j] E[k]`` for ``E = structure.basis``.

        Dimensions above 300 are refused.
        """
        if self.dim > MOST_SYMBOLS:
            raise InputError(
                f"the manifold has dimension {self.dim}, and christoffel_symbols forms its array only up to "
                f"{MOST_SYMBOLS}; christoffel(K, V, W) gives the contracted symbol at any size"
            )
        metric, basis = self._metric(self._checked(K)), self.structure.basis
        if metric is None or not self.dim:
            return np.zeros((self.dim,) * 3)
        slopes = np.array([metric.gram_derivative(U, basis) for U in basis])  # [k, i, j]: d_k <E_i, E_j>
        lowered = (slopes.transpose(1, 0, 2) + slopes.transpose(2, 1, 0) - slopes) / 2
        gram = np.tensordot(basis, [metric.lower(E) for E in basis], axes=([1, 2], [1, 2]))
        return np.linalg.solve(gram, lowered.reshape(self.dim, -1)).reshape(slopes.shape)

    def exp(self, point: Any, tangent_vector: Any) -> Array:
        """The end of the geodesic that leaves `point` with this velocity, after unit time.

        The metric is not complete: a geodesic that reaches the boundary raises `StabmanError`.
        """
        return self._follow(self._on_manifold(point), self._tangent("V", tangent_vector))[0]

    def log(self, point_a: Any, point_b: Any) -> Array:
        """The velocity whose geodesic leads from `point_a` to `point_b`.

        It is found by shooting; a far target is aimed at along a path of stabilizing gains, pulled tight. If
        that fails, or the gains lie in different components, `StabmanError` is raised.
        """
        K, L = self._on_manifold(point_a), self._on_manifold(point_b, "the second gain")
        return self._logs.get((K.tobytes(), L.tobytes()), lambda: self._log(K, L)).copy()

    def dist(self, point_a: Any, point_b: Any) -> float:
        """The length of the geodesic of `log`."""
        return self.norm(point_a, self.log(point_a, point_b))

    def pair_mean(self, point_a: Any, point_b: Any) -> Array:
        """The midpoint of the geodesic of `log`."""
        return self.exp(point_a, self.log(point_a, point_b) / 2)

    def parallel_transport(self, K: Any, V: Any, W: Any) -> Array:
        """W, carried along the geodesic from K to ``exp(K, V)``."""
        return self._follow(self._on_manifold(K), self._tangent("V", V), self._tangent("W", W))[2]

    def sectional_curvature(self, K: Any, V: Any, W: Any) -> float:
        """The curvature of the plane that V and W span."""
        metric, V, W = self._metric(self._on_manifold(K)), self._tangent("V", V), self._tangent("W", W)
        V, W = orthonormal_pair(metric, V, W)
        return 0.0 if metric is None else sectional_curvature(metric, V, W)

    def weingarten(self, K: Any, V: Any, normal: Any) -> Array:
        """The Weingarten map of the structure inside all stabilizing gains, applied to V.

        Its inner product with a tangent U is that of `normal` with the second fundamental form of
        V and U. A tangential part of `normal` does not count.
        """
        metric, V = self._metric(K := self._on_manifold(K)), self._tangent("V", V)
        normal = as_matrix("normal", normal, *self.structure.shape)
        if metric is None:
            return np.zeros_like(V)
        return metric.vector(metric.connection_term(V, normal - self.projection(K, normal)))

    def random_point(self) -> Array:
        """A random stabilizing gain: a short walk, in certified steps, from one found by a quick search."""
        K = self._anchor.copy()
        for _ in range(RANDOM_STEPS if self.dim and self._large is None else 0):
            V = self._space.matrix(self._random.standard_normal(self.dim))
            reach = min(self._certificate(K, V, "tight"), (1 + norm(self._anchor)) / norm(V))
            K = self.retraction(K, self._random.uniform(0, 0.8) * reach * V)
        return K

    @lazy
    def _anchor(self) -> Array:
        return find_anchor(self._dense_plant(), self.structure)

    @lazy
    def _weights(self) -> Weights:
        require_dense(self.plant.A, "the Lyapunov metric, or a certificate,")
        plant, (covariance, *others) = self.plant._realization, self._given
        if covariance is not None and len(covariance) != len(plant.A):
            raise InputError("E is singular, so the states are not independent and can have no covariance")
        return Weights(plant, np.eye(len(plant.A)) if covariance is None else covariance, *others)

    def _on(self, structure: Structure) -> "StabilizingGains":
        """The same plant and metric, on another structure."""
        if structure is self.structure:
            return self
        other = StabilizingGains(self.plant, structure, metric=self.metric, seed=self._generator)
        other._given = self._given
        return other

    def _point(self, K: Array) -> Point:
        return self._points.get(K.tobytes(), lambda: Point(self._weights, self._space, K.copy()))

    def _stable_point(self, K: Any, name: str = "the gain") -> Point:
        point = self._point(self._array(K, name))
        if not point.loop.stable:
            as_matrix(name, K)  # NaN is bad input, not instability
            point.loop.require_stable(name)
        return point

    def _checked(self, point: Any, name: str = "the gain") -> Array:
        return (
            self._stable_point(point, name).loop.K
            if self._large is None
            else self._large._checked(point, name)
        )

    def _on_manifold(self, K: Any, name: str = "the gain") -> Array:
        self.structure._require(name, K)
        return self._checked(K, name)

    def _metric_inside(self, K: Array) -> Metric | None:
        point = self._point(K)
        return point.metric if point.loop.stable else None

    def _follow(self, K: Array, V: Array, *carried: Array) -> Array:
        if self.metric == "lyapunov":
            return follow(self._metric_inside, K, V, *carried)
        if (share := reach(self, K, V)) < 1:
            raise LeavesManifold(share)
        return np.array([K + V, V, *carried])

    def _log(self, K: Array, L: Array) -> Array:
        if self.metric == "euclidean" or norm(self._space.project(L - K)) <= 1e-14 * norm(K):
            return self._follow(K, self._space.project(L - K))[1]
        if (V := direct_log(self._metric_inside, self._space, K, L)) is None:
            V = far_log(self._metric_inside, self._space, np.array(polygon(self, K, L)))
        return self._space.project(V)

    def _tangent(self, name: str, V: Any) -> Array:
        V = as_matrix(name, V, *self.structure.shape)
        if norm(V - self._space.project(V)) > 1e-8 * norm(V):
            raise InputError(f"{name} is not tangent to the structure; projection(K, {name}) is")
        return V

    def _admits(self, K: Array) -> bool:
        return self._point(K).loop.stable if self._large is None else self._large._admits(K)

    def _dense_plant(self) -> Realization:
        return self.plant._realization if self._large is None else self._large._dense_plant()

    def _metric(self, point: Any) -> Metric | None:
        return self._stable_point(point).metric if self.metric == "lyapunov" else None

    def _certificate(self, K: Array, V: Array, kind: str, proof: tuple[Array, Array] | None = None) -> float:
        loop = self._point(K).loop
        if proof is None:
            identity = np.eye(len(loop.F))
            proof = identity, loop.lyapunov.solve(identity, transpose=True)
        change = loop.B, loop.times_C(V), None if loop.D is None else V @ loop.D
        if kind == "norm":
            return norm_certificate(*change, *proof)
        return tight_certificate(loop.F, *change, proof[0], proof[1], loop.domain)
