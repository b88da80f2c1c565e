"""Newton's equation at one iterate, solved with the Hessian's matrix or with its products."""

import math

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...geometry.gram import Solver
from ...linalg.dense import cholesky, cholesky_solver, sym
from ...linalg.equations.lyapunov import roughly
from ...linalg.sparse.lanczos import lanczos
from ..objective import EvaluatedPoint

#: Curvature below this fraction of the largest is zero, as far as a computed Hessian can tell.
FLAT = 1e-12
#: A stationary point is a saddle if its negative curvature exceeds this fraction of the largest curvature.
SADDLE = 1e-7
LANCZOS_STEPS = 40


class DenseNewton:
    """Newton's equation by the Hessian's eigenvalues, relative to the preconditioner."""

    def __init__(self, iterate: EvaluatedPoint, riemannian: bool, *, modified: bool) -> None:
        self._modified = modified
        self._gradient = iterate.gradient
        units = np.eye(len(iterate.x))
        root = cholesky(sym(np.array([iterate.precondition(e) for e in units])) / 2)
        if len(iterate.vertical):  # the Hessian is singular along the orbit
            root = np.linalg.svd(iterate.vertical @ root.T)[2][len(iterate.vertical) :] @ root
        hessian = root @ np.array([iterate.hessian(row, riemannian=riemannian) for row in root]).T
        self._values, vectors = np.linalg.eigh(sym(hessian) / 2)
        self._vectors = root.T @ vectors
        self._largest = float(abs(self._values).max())
        self.indefinite = bool(self._values[0] < -FLAT * self._largest)

    @lazy
    def direction(self) -> Array:
        """The Newton direction; if `modified`, with negative curvature turned positive."""
        sizes = np.maximum(abs(self._values), FLAT * self._largest or 1.0)
        sizes = sizes if self._modified else np.copysign(sizes, self._values)
        return -self._vectors @ (self._gradient @ self._vectors / sizes)

    def escape(self, random: np.random.Generator) -> tuple[float, Array] | None:
        """The smallest curvature and its direction, if it is clearly negative."""
        if self._values[0] < -SADDLE * self._largest:
            return (float(self._values[0]), self._vectors[:, 0])
        return None


class TruncatedNewton:
    """Preconditioned conjugate gradients, stopped at a relative residual or at negative curvature."""

    def __init__(self, iterate: EvaluatedPoint, riemannian: bool, residual: float) -> None:
        self._iterate = iterate
        self._riemannian = riemannian
        self._residual = residual
        # Rough products would drown the slight curvatures along a controller's valleys.
        self._rough = residual >= 1e-3 and iterate.has_model and not iterate.objective.gains.order
        if riemannian and iterate.metric is not None:
            iterate.sharp(iterate.gradient)  # what the point keeps must be exact
        #: Known once `direction` has been computed.
        self.indefinite = False

    @lazy
    def direction(self) -> Array:
        """The Newton direction, or the descent direction reached before negative curvature."""
        iterate = self._iterate
        x = np.zeros_like(iterate.x)
        residual = -iterate.gradient
        search = self._precondition(residual)
        size = first_size = residual @ search
        for k in range(min(2 * len(x), 1000)):
            product = self._product(search)
            curvature = search @ product
            if not curvature > 0:
                self.indefinite = True
                return x if k else search
            x = x + size / curvature * search
            residual = residual - size / curvature * product
            preconditioned = self._precondition(residual)
            last_size = size
            size = residual @ preconditioned
            if math.sqrt(abs(size / first_size)) <= self._residual:
                break
            search = preconditioned + size / last_size * search
        return x

    def escape(self, random: np.random.Generator) -> tuple[float, Array] | None:
        """The smallest curvature that Lanczos finds and its direction, if it is clearly negative."""
        start = random.standard_normal(len(self._iterate.x))
        value, vector, largest = lanczos(
            self._product,
            start,
            LANCZOS_STEPS // (4 if self._rough else 1),
            solve=self._precondition,
            tolerance=0.1,
        )
        noticeable = 1e-3 if self._rough else SADDLE
        return (value, vector) if value < -noticeable * largest else None

    @lazy
    def _precondition(self) -> Solver:
        """The iterate's preconditioner, confined to the horizontal space."""
        iterate = self._iterate
        rows = iterate.vertical
        if not len(rows):
            return iterate.precondition
        images = np.array([iterate.precondition(row) for row in rows])
        fractions = cholesky_solver(sym(rows @ images.T) / 2)(images)
        return lambda g: iterate.precondition(g) - (fractions @ g) @ images

    def _product(self, v: Array) -> Array:
        with roughly(self._rough):
            return self._iterate.hessian(v, riemannian=self._riemannian)
