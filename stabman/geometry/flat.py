"""An open set of structured gains with the Euclidean metric: what all our manifolds share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..checks import Array, Seed, as_generator, as_matrix
from ..errors import NotStabilizingError
from ..linalg.dense import inner
from ..systems.realization import Realization
from .metric import Metric
from .structure import Structure

#: After this many halvings a step is below rounding.
MOST_HALVINGS = 200


class Gains(Manifold):
    """All the gains of a structure. Subclasses shrink the set and bend the metric."""

    def __init__(self, structure: Structure, name: str = "Gains", seed: Seed = None) -> None:
        super().__init__(f"{name} of shape {structure.shape}", structure.dimension)
        self.structure, self._space = structure, structure._space
        self._generator = None if seed is None else as_generator(seed)

    @property
    def typical_dist(self) -> float:
        """The scale from which pymanopt's `TrustRegions` takes its radii."""
        return 10 * math.sqrt(max(self.dim, 1))

    def contains(self, K: Any) -> bool:
        """Whether K is a point of the manifold: on the structure, and stabilizing."""
        K = as_matrix("K", K, *self.structure.shape, finite=False)
        return bool(np.isfinite(K).all()) and self.structure._holds(K) and self._admits(K)

    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> float:
        """The metric."""
        metric, V = self._metric(point), self._array(tangent_vector_b)
        return inner(self._array(tangent_vector_a), V if metric is None else metric.lower(V))

    def norm(self, point: Any, tangent_vector: Any) -> float:
        """The length of a tangent vector."""
        # A NumPy float: pymanopt divides by it, and expects inf from a zero, not an exception.
        return np.sqrt(max(self.inner_product(point, tangent_vector, tangent_vector), 0.0))

    def projection(self, point: Any, vector: Any) -> Array:
        """The tangential projection: onto the structure's directions, orthogonally in the metric."""
        metric, V = self._metric(point), self._array(vector)
        if metric is None or self._space.is_full:
            return self._space.project(V).copy()
        return metric.vector(metric.lower(V))

    def to_tangent_space(self, point: Any, vector: Any) -> Array:
        """Remove the rounding that has moved a tangent vector off the structure."""
        return self._space.project(self._array(vector))

    def zero_vector(self, point: Any) -> Array:
        """The zero tangent vector."""
        return np.zeros(self.structure.shape)

    def euclidean_to_riemannian_gradient(self, point: Any, euclidean_gradient: Any) -> Array:
        """The gradient in the metric, from the matrix of partial derivatives."""
        metric, G = self._metric(point), self._array(euclidean_gradient)
        return self._space.project(G) if metric is None else metric.vector(G)

    def euclidean_to_riemannian_hessian(
        self, point: Any, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Any
    ) -> Array:
        """The Riemannian Hessian applied to a tangent vector, from the Euclidean one applied to it."""
        metric, H = self._metric(point), self._array(euclidean_hessian)
        if metric is None:
            return self._space.project(H)
        gradient = metric.vector(self._array(euclidean_gradient))
        return metric.vector(H - metric.connection_term(self._array(tangent_vector), gradient))

    def retraction(self, point: Any, tangent_vector: Any) -> Array:
        """``K + V`` if that is stabilizing, and otherwise the first of ``K + V / 2^j`` that is."""
        K, V = self._checked(point), self._array(tangent_vector)
        if np.isfinite(V).all():
            V = self._space.project(V)
            for _ in range(MOST_HALVINGS):
                if self._admits(K + V):
                    return K + V
                V = V / 2
        return K.copy()

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Array:
        """The identity: all points share one tangent space. See also `parallel_transport`."""
        return self.to_tangent_space(point_b, tangent_vector_a)

    def random_point(self) -> Array:
        """A random gain."""
        return self.structure.offset + self._space.matrix(self._random.standard_normal(self.dim))

    def random_tangent_vector(self, point: Any) -> Array:
        """A random tangent vector of unit length."""
        V = self._space.matrix(self._random.standard_normal(self.dim))
        return V / self.norm(point, V) if self.dim else V

    @property
    def _random(self) -> Any:
        return np.random if self._generator is None else self._generator

    def _array(self, value: Any, name: str = "the tangent vector") -> Array:
        """A float array of the gains' shape. pymanopt's own arrays pass unchecked, NaN and all."""
        if type(value) is np.ndarray and value.shape == self.structure.shape and value.dtype == float:
            return value
        return as_matrix(name, value, *self.structure.shape)

    def _checked(self, point: Any, name: str = "the gain") -> Array:
        """The point as an array, or the error that says why it is not in the set."""
        return self._array(point, name)

    def _dense_plant(self) -> Realization:
        """The plant whose stability defines the set, or a small one that stands in for it."""
        raise NotStabilizingError("the cost is not finite here, and this manifold has no plant to stabilize")

    def _admits(self, K: Array) -> bool:
        """Whether a gain on the structure is in the set."""
        return True

    def _metric(self, point: Any) -> Metric | None:
        """The metric at a point; None if it is the Euclidean one."""
        return None

    def _certificate(self, K: Array, V: Array, kind: str, proof: tuple[Array, Array] | None = None) -> float:
        """A step along V that stays in the set; inf if only trying it can tell."""
        return math.inf


class CommonGains(Gains):
    """The gains that belong to each of several manifolds with one structure."""

    def __init__(self, manifolds: Sequence[Gains]) -> None:
        super().__init__(manifolds[0].structure, f"Gains stabilizing {len(manifolds)} plants")
        self._manifolds = manifolds

    def _checked(self, point: Any, name: str = "the gain") -> Array:
        return [manifold._checked(point, name) for manifold in self._manifolds][0]  # noqa: RUF015

    def _admits(self, K: Array) -> bool:
        return all(manifold._admits(K) for manifold in self._manifolds)

    def _certificate(self, K: Array, V: Array, kind: str, proof: tuple[Array, Array] | None = None) -> float:
        return min(manifold._certificate(K, V, kind) for manifold in self._manifolds)
