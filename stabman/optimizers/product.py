"""A problem on a `Product` of Euclidean factors, as one on a single row of all their entries."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias, cast

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean, Product
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..checks import Array, MatrixLike, as_array
from ..costs.network.problem import NetworkProblem
from ..costs.user import lacks_derivative
from ..errors import InputError
from ..geometry.network.mask import SparseMask
from ..systems.network import not_for_networks
from .box import BoundsLike, as_pair
from .constraints import Constraint, Constraints, listed
from .result import Interrupted, Iteration, Result

#: A gain, or on a `Product` a list with an array for each factor.
PointLike: TypeAlias = MatrixLike | Sequence[MatrixLike]
Callback: TypeAlias = Callable[[Iteration], object]


def flattened(problem: object, *, matrices_only: bool = False) -> "Flattened | None":
    """The problem on rows, if it is on a `Product`; with `matrices_only`, also if it is on vectors."""
    if isinstance(problem, NetworkProblem):
        return _NetworkRows(problem)
    manifold = getattr(problem, "manifold", None)
    if isinstance(manifold, Product):
        for factor in manifold.manifolds:
            if type(factor) is not Euclidean:
                raise InputError(
                    f"on a Product our optimizers need Euclidean factors, not {factor}. Use Euclidean for "
                    "the gain too, and let custom_problem keep the loop stable"
                )
        return Flattened(problem)
    if matrices_only and isinstance(manifold, Euclidean) and manifold.zero_vector(None).ndim != 2:
        return Flattened(problem)
    return None


class Flattened:
    """The problem on rows, and the conversions of all that goes in and comes out."""

    def __init__(self, given: pymanopt.Problem) -> None:
        self._is_product = isinstance(given.manifold, Product)
        factors = given.manifold.manifolds if self._is_product else [given.manifold]
        self._shapes = [factor.zero_vector(None).shape for factor in factors]
        self._ends = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self.problem = self._on_rows(given)

    def solved_by(
        self, run: Callable[..., Result], start: PointLike | None, callback: Callback | None
    ) -> Result:
        """The result of an optimizer's `run`, with the user's kind of points."""
        row = None if start is None else self._row("initial_point", start)
        watcher = callback
        if callable(callback):
            watcher = lambda record: callback(self._record(record))  # noqa: E731
        try:
            return self._result(run(self.problem, initial_point=row, callback=watcher))
        except Interrupted as interrupt:
            interrupt.result = interrupt.result and self._result(interrupt.result)
            raise

    def constraints(self, constraints: Constraints | None) -> list[Constraint]:
        """The user's constraints, as functions of the row of all entries."""
        return [self._constraint(constraint) for constraint in listed(constraints)]

    def bounds(self, bounds: BoundsLike | None) -> BoundsLike | None:
        """The user's bounds, for the row of all entries.

        Anything but a pair is left for the usual check to refuse.
        """
        if not isinstance(bounds, Sequence) or len(bounds) != 2:
            return bounds
        low, high = bounds
        return self._bound("the low bound", low, -math.inf), self._bound("the high bound", high, math.inf)

    def _parts(self, row: Array) -> list[Array]:
        """Split a row into the arrays of the factors, in a way that autograd can follow."""
        places = zip(self._ends, self._ends[1:], self._shapes, strict=False)
        return [anp.reshape(row[0, first:last], shape) for first, last, shape in places]

    def _point(self, row: Array) -> Array:
        parts = self._parts(row)
        return cast(Array, parts) if self._is_product else parts[0]

    def _listed(self, name: str, point: PointLike) -> Sequence[MatrixLike]:
        if not self._is_product:
            return [cast(MatrixLike, point)]
        if not isinstance(point, Sequence) or len(point) != len(self._shapes):
            raise InputError(
                f"{name} must be a list with an array for each of the {len(self._shapes)} factors"
            )
        return cast(Sequence[MatrixLike], point)

    def _row(self, name: str, point: PointLike, *, finite: bool = True) -> Array:
        entries = []
        for part, shape in zip(self._listed(name, point), self._shapes, strict=True):
            array = as_array(name, part, finite=finite)
            if array.shape != shape and (array.ndim > 1 or array.size != math.prod(shape)):
                raise InputError(f"{name} has a part of shape {array.shape}; expected {shape}")
            entries.append(array.ravel())
        return np.concatenate(entries)[None]

    def _bound(self, name: str, bound: PointLike | None, default: float) -> MatrixLike | None:
        if bound is None or np.isscalar(bound):
            return cast(MatrixLike, bound)
        parts = []
        for part, shape in zip(self._listed(name, bound), self._shapes, strict=True):
            array = as_array(name, default if part is None else part, finite=False)
            parts.append(array if array.ndim else np.full(shape, array))
        return self._row(name, parts if self._is_product else parts[0], finite=False)

    def _on_rows(self, given: pymanopt.Problem) -> pymanopt.Problem:
        rows = Euclidean(1, self._ends[-1])
        function = pymanopt.function.numpy(rows)

        def gradient(row: Array) -> Array:
            point = self._point(row)
            try:
                slopes = given.euclidean_gradient(point)
            except NotImplementedError as error:
                if not lacks_derivative(error):
                    raise
                slopes = given.riemannian_gradient(point)
            return self._row("the gradient", slopes, finite=False)

        def hessian(row: Array, step: Array) -> Array:
            product = given.euclidean_hessian(self._point(row), self._point(step))
            return self._row("the Hessian's product", product, finite=False)

        return pymanopt.Problem(
            rows,
            function(lambda row: given.cost(self._point(row))),
            euclidean_gradient=function(gradient),
            euclidean_hessian=function(hessian),
        )

    def _constraint(self, constraint: Constraint) -> Constraint:
        if isinstance(constraint, LinearConstraint):
            return constraint
        if isinstance(constraint, NonlinearConstraint):
            jacobian = self._of_rows(constraint.jac) if callable(constraint.jac) else constraint.jac
            return NonlinearConstraint(self._of_rows(constraint.fun), constraint.lb, constraint.ub, jacobian)
        cost, limit = constraint
        if isinstance(cost, pymanopt.Problem):
            return self._on_rows(cost), limit
        return self._of_rows(cost) if callable(cost) else cost, limit

    def _of_rows(self, function: Callable[..., MatrixLike]) -> Callable[[Array], MatrixLike]:
        return lambda row: function(*self._parts(row))

    def _record(self, record: Iteration) -> Iteration:
        return replace(record, point=self._point(record.point))

    def _result(self, result: Result) -> Result:
        logged = (result.log or {}).get("iterations") or {}
        if "point" in logged:
            logged["point"] = [self._point(row) for row in logged["point"]]
        result.point = self._point(cast(Array, vars(result)["point"]))
        result.history = list(map(self._record, result.history))
        return result


class _NetworkRows(Flattened):
    """A network's problem, on the rows of its gains' free entries."""

    def __init__(self, given: NetworkProblem) -> None:
        self.problem = given.on_rows
        self._mask: SparseMask = given.manifold.geometry.mask

    def constraints(self, constraints: Constraints | None) -> list[Constraint]:
        if listed(constraints):
            raise not_for_networks("a constraint")
        return []

    def _point(self, row: Array) -> Array:
        return cast(Array, self._mask.gain(row))

    def _row(self, name: str, point: PointLike, *, finite: bool = True) -> Array:
        return self._mask.checked(name, cast(MatrixLike, point))

    def bounds(self, bounds: BoundsLike | None) -> BoundsLike | None:
        bounds = as_pair(bounds, self._mask.shape)
        return self._mask.bounds(*bounds) if isinstance(bounds, Sequence) and len(bounds) == 2 else bounds
