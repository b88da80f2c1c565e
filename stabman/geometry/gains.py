"""A set of gains as a pymanopt manifold: what all our manifolds share."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..checks import Array, MatrixLike, Seed, as_generator, as_shaped
from ..linalg.dense import inner
from .metrics.base import Metric
from .sets import GainSet
from .structure import Structure, gain_on, lies_on, space_of

#: The maximum number of halvings of a step, after which it is below rounding.
MAX_HALVINGS = 200


class Gains(Manifold):
    """pymanopt's interface to a `GainSet`."""

    def __init__(self, gains: GainSet, name: str = "Gains", seed: Seed = None) -> None:
        self._set = gains
        self._describe(gains.structure, name, seed)

    def _describe(self, structure: Structure, name: str, seed: Seed) -> None:
        super().__init__(f"{name} of shape {structure.shape}", structure.dimension)
        self.structure = structure
        self._space = space_of(structure)
        self._generator = None if seed is None else as_generator(seed)

    @property
    def typical_dist(self) -> float:
        """The scale from which pymanopt's `TrustRegions` takes its radii."""
        return 10 * math.sqrt(max(self.dim, 1))

    def contains(self, K: MatrixLike) -> bool:
        """Whether K is a point of the manifold: on the structure, and stabilizing."""
        K = as_shaped("K", K, self.structure.shape, finite=False)
        return bool(np.isfinite(K).all()) and lies_on(self.structure, K) and self._set.admits(K)

    def inner_product(
        self, point: MatrixLike, tangent_vector_a: MatrixLike, tangent_vector_b: MatrixLike
    ) -> float:
        """The inner product of two tangent vectors in the metric at `point`."""
        metric = self._metric(point)
        V = self._set.array(tangent_vector_b)
        # A NumPy float: pymanopt divides by it, and expects inf from a zero, not an exception.
        return np.float64(inner(self._set.array(tangent_vector_a), V if metric is None else metric.lower(V)))

    def norm(self, point: MatrixLike, tangent_vector: MatrixLike) -> float:
        """The length of a tangent vector."""
        return np.sqrt(max(self.inner_product(point, tangent_vector, tangent_vector), 0.0))

    def projection(self, point: MatrixLike, vector: MatrixLike) -> Array:
        """The tangential projection: onto the structure's directions, orthogonally in the metric."""
        metric = self._metric(point)
        V = self._set.array(vector)
        if metric is None or self._space.is_full:
            return self._space.project(V).copy()
        return metric.vector(metric.lower(V))

    def to_tangent_space(self, point: MatrixLike, vector: MatrixLike) -> Array:
        """Remove the rounding that has moved a tangent vector off the structure."""
        return self._space.project(self._set.array(vector))

    def zero_vector(self, point: MatrixLike) -> Array:
        """The zero tangent vector."""
        return np.zeros(self.structure.shape)

    def euclidean_to_riemannian_gradient(self, point: MatrixLike, euclidean_gradient: MatrixLike) -> Array:
        """The gradient in the metric, from the matrix of partial derivatives."""
        metric = self._metric(point)
        G = self._set.array(euclidean_gradient)
        return self._space.project(G) if metric is None else metric.vector(G)

    def euclidean_to_riemannian_hessian(
        self,
        point: MatrixLike,
        euclidean_gradient: MatrixLike,
        euclidean_hessian: MatrixLike,
        tangent_vector: MatrixLike,
    ) -> Array:
        """The Riemannian Hessian applied to a tangent vector, from the Euclidean one applied to it."""
        metric = self._metric(point)
        H = self._set.array(euclidean_hessian)
        if metric is None:
            return self._space.project(H)
        gradient = metric.vector(self._set.array(euclidean_gradient))
        return metric.vector(H - metric.connection_term(self._set.array(tangent_vector), gradient))

    def retraction(self, point: MatrixLike, tangent_vector: MatrixLike) -> Array:
        """``K + V`` if that is stabilizing, and otherwise the first of ``K + V / 2^j`` that is."""
        K, V = self._set.member(point), self._set.array(tangent_vector)
        if np.isfinite(V).all():
            V = self._space.project(V)
            for _ in range(MAX_HALVINGS):
                if self._set.admits(K + V):
                    return K + V
                V = V / 2
        return K.copy()

    def transport(self, point_a: MatrixLike, point_b: MatrixLike, tangent_vector_a: MatrixLike) -> Array:
        """The identity: all points share one tangent space. See also `parallel_transport`."""
        return self.to_tangent_space(point_b, tangent_vector_a)

    def random_point(self) -> Array:
        """A random stabilizing gain: a short walk, in certified steps, from one found by a quick search.

        If a structure cuts the set of a small plant into components, the walks begin in each that is found.
        """
        return self._set.random_gain(self._random)

    def random_tangent_vector(self, point: MatrixLike) -> Array:
        """A random tangent vector of unit length."""
        V = self._space.matrix(self._random.standard_normal(self._space.dimension))
        return V / self.norm(point, V) if self.dim else V

    def _metric(self, point: MatrixLike) -> Metric | None:
        K = self._set.array(point, "the gain")
        if not lies_on(self.structure, K):
            gain_on(self.structure, "the gain", K)
        return self._set.metric(K)

    @property
    def _random(self) -> np.random.Generator:
        return cast(np.random.Generator, np.random) if self._generator is None else self._generator


def gain_set(manifold: Gains) -> GainSet:
    """The `GainSet` that does a manifold's work."""
    return manifold._set  # noqa: SLF001
