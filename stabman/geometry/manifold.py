"""The manifold of stabilizing gains."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from ..caching import RecentCache, lazy
from ..checks import Array, MatrixLike, Seed, as_choice, as_shaped, as_weight
from ..errors import InputError, StabilizationError
from ..linalg.dense import sym
from ..systems.dynamic import ControllerLike, controller_of
from ..systems.matrices import is_large, require_dense
from ..systems.moments.plants import ModalPlant, not_covered
from ..systems.network import is_network
from ..systems.plant import Plants
from ..systems.statespace import StateSpace
from .curvature import lowered_symbols, orthonormal_pair, products, ricci, riemann, sectional_curvature
from .design_problem import DesignProblem, PerPlant, for_each
from .gains import Gains
from .geodesics.equation import follow
from .geodesics.logarithm import logarithm
from .metrics.base import Metric
from .moments.gains import MomentSet
from .moments.problem import MomentProblem, Timing, any_design_problem
from .quotient import horizontal_part, orbit_tangents
from .sets import GainSet, MetricLike, StableSet, common, stable_sets
from .sparse_set import any_size_set
from .structure import Structure, StructureLike, gain_on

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
    Feedback Synthesis". On a network the points are sparse, and Y is sampled on seeded probes.

    Parameters
    ----------
    plant : Plant, or a list of them
        A list gives the gains that stabilize them all, with the mean of their metrics.
    structure : Structure or boolean array, optional
    order : int
        The controller's number of states. A point is then ``[[Dk, Ck], [Bk, Ak]]``; `strictly_proper` sets
        Dk to zero.
    covariance : array_like, optional
        Sigma, of the plant's initial state; the identity by default. `lqr_problem` uses it too.
    metric : {"lyapunov", "euclidean", "km"}, or a function
        "km" is the Krishnaprasad-Martin metric, which does not depend on the basis of the controller's
        states. A function ``metric(K, U, V)`` must be written in ``autograd.numpy``.
    input_weight, gain_covariance : array_like, optional
        Theta (positive definite) and Sigma_2, both with a row for each of the gain's. They change the
        metric, never a cost.
    seed : int or Generator, optional
        For random points and vectors. Without it they follow ``numpy.random.seed``, as in pymanopt.
    discount, horizon, common_gain
        As in `design_lqr`. With these, or a noisy, jumping or periodic plant, the gains are the mean-square
        stabilizing ones, and Y has the second moments of each mode.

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
        plant: Plants | ModalPlant,
        structure: StructureLike | None = None,
        *,
        order: int = 0,
        strictly_proper: bool = False,
        covariance: PerPlant | None = None,
        metric: MetricLike = "lyapunov",
        input_weight: MatrixLike | None = None,
        gain_covariance: MatrixLike | None = None,
        seed: Seed = None,
        discount: float | None = None,
        horizon: int | None = None,
        common_gain: bool = False,
    ) -> None:
        timing = Timing(discount, horizon, common_gain)
        self._design_problem = design_problem = any_design_problem(
            plant, structure, order, strictly_proper, timing
        )
        self.plant = design_problem.given[0]
        self.plants = design_problem.given
        self.order = design_problem.order
        self.metric = metric
        self._describe(design_problem.structure, "Stabilizing gains", seed)
        if not callable(metric):
            as_choice("metric", metric, "lyapunov", "euclidean", "km")
        if metric != "lyapunov" and (input_weight is not None or gain_covariance is not None):
            raise InputError(
                "input_weight and gain_covariance shape the Lyapunov metric; use metric='lyapunov'"
            )
        self._covariances: list[Array | None] = []
        if isinstance(design_problem, MomentProblem):
            if gain_covariance is not None:
                raise not_covered("gain_covariance")
            self._moments = design_problem.covariances(covariance)
            covariance = self._moments.sum(axis=0)
        for each, S in zip(self.plants, for_each("covariance", covariance, len(self.plants)), strict=True):
            if S is not None:
                require_dense(each.A, "a covariance")
            self._covariances.append(None if S is None else as_weight("covariance", S, each.n_states))
        m = design_problem.structure.shape[-2]
        self._weights = (
            None if input_weight is None else as_weight("input_weight", input_weight, m, definite=True),
            None if gain_covariance is None else as_weight("gain_covariance", gain_covariance, m),
        )
        self._logs: RecentCache[Array] = RecentCache(REMEMBERED_LOGS)

    def __new__(
        cls, plant: Plants | ModalPlant | None = None, *arguments: object, **keywords: object
    ) -> "StabilizingGains":
        """A network gets a manifold with sparse points."""
        if cls is StabilizingGains and is_network(plant):
            from .network.manifold import NetworkGains  # it is built on this class

            return super().__new__(NetworkGains)
        return super().__new__(cls)

    # So that help() shows the keywords.
    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]

    @property
    def typical_dist(self) -> float:
        """The scale from which pymanopt's `TrustRegions` takes its radii. It follows the metric's."""
        if self.metric == "lyapunov":
            sizes = [
                np.mean([1.0 if X is None else X.diagonal().mean() for X in each])
                for each in (self._covariances, self._weights[:1])
            ]
            return super().typical_dist * (math.sqrt(math.prod(sizes)) or 1.0)
        with suppress(StabilizationError):
            if self._set.curved and self.dim:
                K = self._set.random_gain(np.random.default_rng(0))
                return super().typical_dist * math.sqrt(
                    cast(Metric, self._set.metric(K)).gram.diagonal().mean()
                )
        return super().typical_dist

    def controller(self, K: MatrixLike) -> StateSpace:
        """The system from y to -u that a point stands for."""
        if len(self.structure.shape) > 2:
            raise InputError("a gain with several modes is no one system; K[i] is the gain of mode i")
        return controller_of(gain_on(self.structure, "K", K), self.order, self._design_problem.dt)

    def point(self, controller: ControllerLike) -> Array:
        """The point of a system from y to -u, or of a design. A lower order is padded with idle states."""
        return self._design_problem.as_gain(controller, "the controller")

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
        kind = as_choice("kind", kind, "tight", "norm")
        V = as_shaped("V", V, self.structure.shape)
        steps = []
        for gains in self._dense_sets:
            loop = gains.stable_point(K).loop
            proof = None
            if weight is not None:
                Q = as_weight("weight", weight, loop.F.shape[-1], definite=True)
                proof = Q, loop.lyapunov.solve(Q, transpose=True)
            steps.append(gains.certificate(loop.K, V, kind, proof))
        return min(steps)

    def christoffel(self, K: MatrixLike, V: MatrixLike, W: MatrixLike) -> Array:
        """The tangent vector ``Gamma(V, W)``: the covariant derivative along V of the constant field W."""
        metric = self._set.metric(self._set.member(K))
        V = self._set.tangent("V", V)
        W = self._set.tangent("W", W)
        return np.zeros_like(V) if metric is None else metric.vector(metric.christoffel(V, W))

    def christoffel_symbols(self, K: MatrixLike) -> Array:
        """The array with ``Gamma(E[i], E[j]) = sum_k symbols[k, i, j] E[k]`` for ``E = structure.basis``.

        Dimensions above 300 are refused.
        """
        if (metric := self._small_metric(K, "christoffel_symbols")) is None:
            return np.zeros((self.dim,) * 3)
        lowered = lowered_symbols(metric, self.structure.basis)
        return np.linalg.solve(self.metric_matrix(K), lowered.reshape(self.dim, -1)).reshape(lowered.shape)

    def metric_matrix(self, K: MatrixLike) -> Array:
        """The inner products of the matrices of ``structure.basis``."""
        metric = self._set.metric(self._set.member(K))
        return sym(products(self.structure.basis, np.asarray if metric is None else metric.lower)) / 2

    def curvature(self, K: MatrixLike, U: MatrixLike, V: MatrixLike, W: MatrixLike) -> Array:
        """The Riemann tensor ``R(U, V) W``; for an orthonormal pair ``<R(U, V) V, U>`` is the sectional
        curvature.
        """
        metric = self._set.metric(self._set.member(K))
        U, V, W = (self._set.tangent(name, X) for name, X in zip("UVW", (U, V, W), strict=True))
        return np.zeros_like(U) if metric is None or not self.dim else riemann(metric, U, V, W)

    def ricci_tensor(self, K: MatrixLike) -> Array:
        """The Ricci curvature in ``structure.basis``. Dimensions above 300 are refused."""
        metric = self._small_metric(K, "ricci_tensor")
        return np.zeros((self.dim,) * 2) if metric is None else ricci(metric, self.structure.basis)

    def scalar_curvature(self, K: MatrixLike) -> float:
        """The trace of `ricci_tensor`; in two dimensions, twice the sectional curvature."""
        tensor = self.ricci_tensor(K)
        return float(np.linalg.solve(self.metric_matrix(K), tensor).trace())

    def vertical_basis(self, K: MatrixLike) -> Array:
        """A stack of tangent vectors that span the changes of the controller's basis which keep the
        structure.
        """
        tangents = orbit_tangents(self._space, self._set.member(K), self.order)
        return np.reshape([self._space.matrix(x) for x in tangents], (len(tangents), *self.structure.shape))

    def horizontal_projection(self, K: MatrixLike, V: MatrixLike) -> Array:
        """The part of a tangent vector that is orthogonal, in the metric, to `vertical_basis`."""
        K = self._set.member(K)
        tangents = orbit_tangents(self._space, K, self.order)
        return horizontal_part(self._set.metric(K), self._space, tangents, self._set.tangent("V", V))

    def exp(self, point: MatrixLike, tangent_vector: MatrixLike) -> Array:
        """The end of the geodesic that leaves `point` with this velocity, after unit time.

        The metric is not complete: a geodesic that reaches the boundary raises `StabmanError`.
        """
        return follow(self._set, self._set.member(point), self._set.tangent("V", tangent_vector))[0]

    def log(self, point_a: MatrixLike, point_b: MatrixLike) -> Array:
        """The velocity whose geodesic leads from `point_a` to `point_b`.

        It is the curve of least energy near a path of stabilizing gains. If the gains lie in different
        components, or that curve touches the boundary, `StabmanError` is raised.
        """
        K = self._set.member(point_a)
        L = self._set.member(point_b, "the second gain")
        return self._logs.get((K.tobytes(), L.tobytes()), lambda: logarithm(self._set, K, L)).copy()

    def dist(self, point_a: MatrixLike, point_b: MatrixLike) -> float:
        """The length of the geodesic of `log`."""
        return self.norm(point_a, self.log(point_a, point_b))

    def pair_mean(self, point_a: MatrixLike, point_b: MatrixLike) -> Array:
        """The midpoint of the geodesic of `log`."""
        return self.exp(point_a, self.log(point_a, point_b) / 2)

    def parallel_transport(self, K: MatrixLike, V: MatrixLike, W: MatrixLike) -> Array:
        """W, carried along the geodesic from K to ``exp(K, V)``."""
        return follow(self._set, self._set.member(K), self._set.tangent("V", V), self._set.tangent("W", W))[2]

    def sectional_curvature(self, K: MatrixLike, V: MatrixLike, W: MatrixLike) -> float:
        """The curvature of the plane that V and W span."""
        metric = self._set.metric(self._set.member(K))
        V = self._set.tangent("V", V)
        W = self._set.tangent("W", W)
        V, W = orthonormal_pair(metric, V, W)
        return 0.0 if metric is None else sectional_curvature(metric, V, W)

    def weingarten(self, K: MatrixLike, V: MatrixLike, normal: MatrixLike) -> Array:
        """The Weingarten map of the structure inside all stabilizing gains, applied to V.

        Its inner product with a tangent U is that of `normal` with the second fundamental form of
        V and U. A tangential part of `normal` does not count.
        """
        K = self._set.member(K)
        metric = self._set.metric(K)
        V = self._set.tangent("V", V)
        normal = as_shaped("normal", normal, self.structure.shape)
        if metric is None:
            return np.zeros_like(V)
        return metric.vector(metric.connection_term(V, normal - self.projection(K, normal)))

    def _small_metric(self, K: MatrixLike, name: str) -> Metric | None:
        if self.dim > MOST_SYMBOLS:
            raise InputError(
                f"the manifold has dimension {self.dim}, and {name} forms its arrays only up to "
                f"{MOST_SYMBOLS}; christoffel(K, V, W) and sectional_curvature(K, V, W) work at any size"
            )
        metric = self._set.metric(self._set.member(K))
        return metric if self.dim else None

    @lazy
    def _set(self) -> GainSet:
        if self.metric == "euclidean" and any(is_large(plant.A) for plant in self.plants):
            alone = (replace(self._design_problem, given=(plant,)) for plant in self.plants)
            return common([any_size_set(design_problem) for design_problem in alone])
        return common(self._dense_sets)

    @lazy
    def _dense_sets(self) -> list[StableSet]:
        if isinstance(self._design_problem, MomentProblem):
            return [MomentSet(self._design_problem, self._moments, self.metric, self._weights[0])]
        for plant in self.plants:
            require_dense(plant.A, "a metric other than the Euclidean one, or a certificate,")
        return stable_sets(self._design_problem, self._covariances, self.metric, *self._weights)


def dense_sets(manifold: StabilizingGains) -> list[StableSet]:
    """The set of each of the manifold's plants, made dense."""
    return manifold._dense_sets  # noqa: SLF001


def design_problem_of(manifold: StabilizingGains) -> DesignProblem:
    """The manifold's plants and structure."""
    return manifold._design_problem  # noqa: SLF001


def restricted(manifold: StabilizingGains, structure: Structure) -> StabilizingGains:
    """The same plants and metric, on another structure."""
    if structure is manifold.structure:
        return manifold
    other = StabilizingGains(manifold.plants, structure, order=manifold.order, metric=manifold.metric)
    other.__dict__.update({name: vars(manifold)[name] for name in ("_covariances", "_weights", "_generator")})
    return other
