"""The manifold of stabilizing gains, with all of its second-order geometry."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..caching import RecentCache, lazy
from ..checks import Array, MatrixLike, Seed, as_choice, as_shaped, as_weight
from ..errors import InfiniteCostError, InputError, StabilizationError
from ..linalg.dense import sym
from ..linalg.domain import format_eigenvalue
from ..systems.dynamic import ControllerLike
from ..systems.forms import realization_of
from ..systems.lists import PerPlant
from ..systems.matrices import is_large
from ..systems.statespace import StateSpace
from .curvature import lowered_symbols, orthonormal_pair, products, ricci, riemann, sectional_curvature
from .design_problem import DesignProblem
from .fixed_modes import COST_ADVICE
from .gains import Gains
from .geodesics.equation import follow
from .geodesics.logarithm import logarithm
from .hidden_modes import without_fixed_modes, without_hidden_modes
from .metrics.base import Metric
from .quotient import horizontal_part, orbit_tangents
from .sets import GainSet, MetricLike, StableSet, common
from .sparse_set import any_size_set
from .structure import Structure, gain_on

#: The number of logarithms that are cached, as pymanopt's centroid asks for `dist` and then `log` of each
#: pair.
REMEMBERED_LOGS = 128
#: `christoffel_symbols` refuses a larger dimension; the array would pass 200 MB.
MAX_SYMBOLS = 300


class SecondOrderGains(Gains):
    """The stabilizing gains of plants whose Gramians are known, with a connection, curvature and geodesics.

    Users build it through `StabilizingGains`. `find_anchor` searches a design problem for stabilizing gains.
    """

    def __init__(
        self,
        design_problem: DesignProblem,
        find_anchor: Callable[[DesignProblem], Iterable[Array]],
        covariance: PerPlant | None,
        metric: MetricLike,
        weights: tuple[MatrixLike | None, MatrixLike | None],
        seed: Seed,
    ) -> None:
        input_weight, gain_covariance = weights
        self._design_problem = design_problem
        self._find_anchor = find_anchor
        whole = design_problem.whole or design_problem
        self.plant = whole.given[0]
        self.plants = whole.given
        self.set_aside = design_problem.set_aside
        self.order = design_problem.order
        self.metric = metric
        self._describe(design_problem.structure, "Stabilizing gains", seed)
        if not callable(metric):
            as_choice("metric", metric, "lyapunov", "euclidean", "km")
        if metric != "lyapunov" and (input_weight is not None or gain_covariance is not None):
            raise InputError(
                "input_weight and gain_covariance shape the Lyapunov metric; use metric='lyapunov'"
            )
        self._covariances = whole.covariances(covariance)
        m = design_problem.structure.shape[-2]
        self._weights = (
            None if input_weight is None else as_weight("input_weight", input_weight, m, definite=True),
            None if gain_covariance is None else as_weight("gain_covariance", gain_covariance, m),
        )
        self._logs: RecentCache[Array] = RecentCache(REMEMBERED_LOGS)

    @property
    def typical_dist(self) -> float:
        """The scale from which pymanopt's `TrustRegions` takes its radii. It follows the metric's."""
        if self.metric == "lyapunov":
            sizes = [
                np.mean([1.0 if X is None else X.trace(0, -2, -1).sum() / X.shape[-1] for X in each])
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
        return self._design_problem.controller(gain_on(self.structure, "K", K))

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
        """Compute ``Gamma(V, W)``, the covariant derivative along V of the constant field W.

        Parameters
        ----------
        K : array_like
            A stabilizing gain with the manifold's structure.
        V : array_like
            A tangent vector.
        W : array_like
            A second tangent vector.

        Returns
        -------
        ndarray
            A tangent vector at K.
        """
        metric = self._set.metric(self._set.member(K))
        V = self._set.tangent("V", V)
        W = self._set.tangent("W", W)
        return np.zeros_like(V) if metric is None else metric.vector(metric.christoffel(V, W))

    def christoffel_symbols(self, K: MatrixLike) -> Array:
        """Compute the Christoffel symbols in the structure's basis. Dimensions above 300 are refused.

        Parameters
        ----------
        K : array_like
            A stabilizing gain with the manifold's structure.

        Returns
        -------
        ndarray
            The array with ``Gamma(E[i], E[j]) = sum_k symbols[k, i, j] E[k]``, where E is
            ``structure.basis``.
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
        """Apply the Riemann curvature tensor.

        For an orthonormal pair, ``<R(U, V) V, U>`` is the sectional curvature.

        Parameters
        ----------
        K : array_like
            A stabilizing gain with the manifold's structure.
        U, V, W : array_like
            Tangent vectors.

        Returns
        -------
        ndarray
            The tangent vector ``R(U, V) W``.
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
        """Follow a geodesic for unit time: the exponential map.

        Parameters
        ----------
        point : array_like
            A stabilizing gain with the manifold's structure.
        tangent_vector : array_like
            A direction with the gain's shape, within the structure.

        Returns
        -------
        ndarray
            The gain at which the geodesic from `point`, with the velocity `tangent_vector`, ends.

        Raises
        ------
        StabmanError
            If the geodesic reaches the boundary of the set. The metric is not complete, so this can happen.
        """
        return follow(self._set, self._set.member(point), self._set.tangent("V", tangent_vector))[0]

    def log(self, point_a: MatrixLike, point_b: MatrixLike) -> Array:
        """Find the geodesic between two gains: the inverse of the exponential map.

        The geodesic is the curve of least energy near a path of stabilizing gains.

        Parameters
        ----------
        point_a : array_like
            A stabilizing gain.
        point_b : array_like
            A stabilizing gain in the same component of the set.

        Returns
        -------
        ndarray
            The velocity at `point_a` whose geodesic reaches `point_b` after unit time.

        Raises
        ------
        StabmanError
            If the gains lie in different components, or the curve touches the boundary.
        """
        K = self._set.member(point_a)
        L = self._set.member(point_b, "the second gain")
        return self._logs.get((K.tobytes(), L.tobytes()), lambda: logarithm(self._set, K, L)).copy()

    def dist(self, point_a: MatrixLike, point_b: MatrixLike) -> float:
        """Compute the distance between two gains, as the length of the geodesic that `log` finds.

        Parameters
        ----------
        point_a : array_like
            A stabilizing gain.
        point_b : array_like
            A stabilizing gain in the same component of the set.

        Returns
        -------
        float
            The length in the manifold's metric.
        """
        return self.norm(point_a, self.log(point_a, point_b))

    def pair_mean(self, point_a: MatrixLike, point_b: MatrixLike) -> Array:
        """The midpoint of the geodesic of `log`."""
        return self.exp(point_a, self.log(point_a, point_b) / 2)

    def parallel_transport(self, K: MatrixLike, V: MatrixLike, W: MatrixLike) -> Array:
        """Carry a tangent vector along the geodesic from K to ``exp(K, V)``.

        Parameters
        ----------
        K : array_like
            A stabilizing gain with the manifold's structure.
        V : array_like
            The geodesic's velocity at K.
        W : array_like
            The tangent vector to carry.

        Returns
        -------
        ndarray
            The tangent vector at ``exp(K, V)``.
        """
        return follow(self._set, self._set.member(K), self._set.tangent("V", V), self._set.tangent("W", W))[2]

    def sectional_curvature(self, K: MatrixLike, V: MatrixLike, W: MatrixLike) -> float:
        """Compute the sectional curvature of the plane that two tangent vectors span.

        Parameters
        ----------
        K : array_like
            A stabilizing gain with the manifold's structure.
        V : array_like
            A tangent vector.
        W : array_like
            A second tangent vector.

        Returns
        -------
        float
            The curvature at K.
        """
        metric = self._set.metric(self._set.member(K))
        V = self._set.tangent("V", V)
        W = self._set.tangent("W", W)
        V, W = orthonormal_pair(metric, V, W)
        return 0.0 if metric is None else sectional_curvature(metric, V, W)

    def weingarten(self, K: MatrixLike, V: MatrixLike, normal: MatrixLike) -> Array:
        """Apply the Weingarten map of the structured gains, as a submanifold of all stabilizing gains.

        Parameters
        ----------
        K : array_like
            A stabilizing gain with the manifold's structure.
        V : array_like
            A tangent vector.
        normal : array_like
            A normal vector at K. A tangential part of it does not count.

        Returns
        -------
        ndarray
            The tangent vector whose inner product with any tangent U is ``<normal, II(V, U)>``, where II is
            the second fundamental form.
        """
        K = self._set.member(K)
        metric = self._set.metric(K)
        V = self._set.tangent("V", V)
        normal = as_shaped("normal", normal, self.structure.shape)
        if metric is None:
            return np.zeros_like(V)
        return metric.vector(metric.connection_term(V, normal - self.projection(K, normal)))

    def _small_metric(self, K: MatrixLike, name: str) -> Metric | None:
        if self.dim > MAX_SYMBOLS:
            raise InputError(
                f"the manifold has dimension {self.dim}, and {name} forms its arrays only up to "
                f"{MAX_SYMBOLS}; christoffel(K, V, W) and sectional_curvature(K, V, W) work at any size"
            )
        metric = self._set.metric(self._set.member(K))
        return metric if self.dim else None

    @lazy
    def _set(self) -> GainSet:
        if (
            self.metric == "euclidean"
            and not self.set_aside
            and any(is_large(plant.A) for plant in self.plants)
        ):
            alone = (replace(self._design_problem, given=(plant,)) for plant in self.plants)
            gains = common([any_size_set(design_problem) for design_problem in alone])
        else:
            gains = common(self._dense_sets)
        gains.find_anchor = partial(self._find_anchor, self._design_problem)
        return gains

    @lazy
    def _dense_sets(self) -> list[StableSet]:
        design_problem = self._design_problem
        covariances = self._covariances
        if self.set_aside:
            covariances = [
                design_problem.restricted_covariance(k, S) for k, S in enumerate(covariances_of(self))
            ]
        return design_problem.stable_sets(covariances, self.metric, *self._weights)


def dense_sets(manifold: SecondOrderGains) -> list[StableSet]:
    """The set of each of the manifold's plants, made dense."""
    return manifold._dense_sets  # noqa: SLF001


def design_problem_of(manifold: SecondOrderGains) -> DesignProblem:
    """The manifold's plants and structure."""
    return manifold._design_problem  # noqa: SLF001


def covariances_of(manifold: SecondOrderGains) -> list[Array]:
    """The covariance of each plant's initial state, in the user's states."""
    pairs = zip(manifold.plants, manifold._covariances, strict=True)  # noqa: SLF001
    return [np.eye(len(realization_of(plant).A)) if S is None else S for plant, S in pairs]


def restricted(manifold: SecondOrderGains, structure: Structure) -> SecondOrderGains:
    """A manifold with the plants and the metric of this one, on another structure."""
    if structure is manifold.structure:
        return manifold
    design_problem = design_problem_of(manifold)
    if design_problem.whole is not None:
        return _like(manifold, without_fixed_modes(design_problem.whole.with_structure(structure)))
    return _like(manifold, design_problem.with_structure(structure))


def for_cost(manifold: SecondOrderGains, seen: Sequence[Array], excited: Sequence[Array]) -> SecondOrderGains:
    """The part of a manifold with modes set aside on which a cost is finite. Mostly that is all of it.

    For each plant the cost looks at the rows of `seen`, and moves the state along the columns of `excited`.
    """
    design_problem = design_problem_of(manifold)
    own = without_hidden_modes(cast(DesignProblem, design_problem.whole), seen, excited)
    if len(own.set_aside) < len(design_problem.set_aside):
        mode = format_eigenvalue(next(iter(Counter(design_problem.set_aside) - Counter(own.set_aside))))
        raise InfiniteCostError(f"the cost is infinite, as no gain moves the mode at {mode}{COST_ADVICE}")
    is_same = own.structure is design_problem.structure and all(
        (ours is theirs)
        or (ours and theirs and np.allclose(ours.right @ ours.left, theirs.right @ theirs.left))
        for ours, theirs in zip(own.restrictions, design_problem.restrictions, strict=True)
    )
    return manifold if is_same else _like(manifold, own)


def for_channels(manifold: SecondOrderGains) -> SecondOrderGains:
    """The part of a manifold with modes set aside on which a norm from w to z is finite."""
    if not manifold.set_aside:
        return manifold
    blocks = [realization_of(plant) for plant in manifold.plants]
    return for_cost(manifold, [P.C1 for P in blocks], [P.B1 for P in blocks])


def _like(manifold: SecondOrderGains, design_problem: DesignProblem) -> SecondOrderGains:
    """A manifold with the same metric and seed, for another design problem."""
    other: SecondOrderGains = object.__new__(type(manifold))
    kept = vars(manifold)
    SecondOrderGains.__init__(
        other, design_problem, kept["_find_anchor"], None, manifold.metric, (None, None), None
    )
    for name in ("_covariances", "_weights", "_generator"):
        setattr(other, name, kept[name])
    return other
