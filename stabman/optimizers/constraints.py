"""The forms in which a user writes constraints, and the limits that they stand for."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import pymanopt
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..checks import Array, MatrixLike, as_array
from ..costs.function import ArrayFunction, Gradients, by_any_means, by_autograd, by_jacobian
from ..costs.problem import GainProblem
from ..errors import InputError, warn
from ..geometry.sets import GainSet
from ..geometry.structure import Structure
from .interval import IntervalLimit
from .limits import Limit
from .objective import Objective

#: A problem or a function of the gain in ``autograd.numpy``, with its upper limit; or one of SciPy's.
Constraint: TypeAlias = (
    tuple[pymanopt.Problem | Callable[..., MatrixLike], MatrixLike] | LinearConstraint | NonlinearConstraint
)
Constraints: TypeAlias = Sequence[Constraint] | LinearConstraint | NonlinearConstraint


def listed(constraints: Constraints | None) -> list[Constraint]:
    """The constraints, each in one of the known forms."""
    if constraints is None:
        return []
    if isinstance(constraints, LinearConstraint | NonlinearConstraint):
        return [constraints]
    if not isinstance(constraints, Sequence) or not all(map(_has_a_form, constraints)):
        raise InputError(
            "constraints must be a list of pairs, as in constraints=[(cost, limit)], or of SciPy's "
            "NonlinearConstraint and LinearConstraint"
        )
    return list(constraints)


def _has_a_form(constraint: object) -> bool:
    is_pair = isinstance(constraint, Sequence) and len(constraint) == 2
    return is_pair or isinstance(constraint, LinearConstraint | NonlinearConstraint)


def as_limits(
    constraints: Constraints | None,
    structure: Structure,
    typical_gain: Callable[[], float],
    references: Callable[[], Iterable[Array]],
) -> tuple[Limit, ...]:
    """The limits of a user's constraints.

    A level of zero needs the size of a typical gain, and gains at which the function may be finite.
    """
    limits = []
    for k, constraint in enumerate(listed(constraints)):
        name = f"constraints[{k}]"
        low, high = _interval(name, constraint)
        if np.any(getattr(constraint, "keep_feasible", False)):
            warn(
                f"{name} has keep_feasible=True, which is not kept: the result meets the constraint, and the "
                "iterates on the way may break it. Only bounds hold at every iterate"
            )
        limit = _limit(name, constraint, low, high, structure, typical_gain)
        if np.isinf(low).all() and np.isinf(high).all():
            continue
        if isinstance(limit, IntervalLimit):
            limit.refer_to(references())
        limits.append(limit)
    return tuple(limits)


def _interval(name: str, constraint: Constraint) -> tuple[Array, Array]:
    """The checked ends, in one shape."""
    if isinstance(constraint, LinearConstraint | NonlinearConstraint):
        given = constraint.lb, constraint.ub
    else:
        given = -math.inf, constraint[1]
    low, high = (as_array(f"the limit of {name}", ends, finite=False) for ends in given)
    if low.size != 1 and high.size != 1 and low.shape != high.shape:
        raise InputError(f"the limits of {name} have the shapes {low.shape} and {high.shape}; expected one")
    low, high = np.broadcast_arrays(low, high)
    if not ((low < math.inf) & (high > -math.inf)).all():
        raise InputError(
            f"the limit of {name} contains NaN, or an infinity that nothing can meet; give a finite limit"
        )
    for k in np.flatnonzero(low > high)[:1]:
        place = f" at element {k}" if low.size > 1 else ""
        raise InputError(
            f"the limits of {name} are crossed{place}: low is {low.flat[k]:g} and high is {high.flat[k]:g}; "
            "give them as (low, high)"
        )
    return low, high


def _limit(
    name: str,
    constraint: Constraint,
    low: Array,
    high: Array,
    structure: Structure,
    typical_gain: Callable[[], float],
) -> Limit:
    gains = GainSet(structure)
    if isinstance(constraint, LinearConstraint):
        function = _linear(name, constraint.A, gains)
    elif isinstance(constraint, NonlinearConstraint):
        differentiate = partial(by_jacobian, constraint.jac) if callable(constraint.jac) else by_any_means
        function = ArrayFunction(name, _callable(name, constraint.fun), differentiate, gains.space)
    elif isinstance(constraint[0], pymanopt.Problem):
        problem = constraint[0]
        view = Objective(problem)
        if view.space.shape != structure.shape:
            raise InputError(
                f"{name} is a cost of gains of shape {view.space.shape}; expected {structure.shape}"
            )
        if high.size != 1:
            raise InputError(f"{name} is one cost, and its limit has shape {high.shape}; expected a number")
        if isinstance(problem, GainProblem):
            return Limit(name, view.evaluate, high.item(), view.gains)
        function = ArrayFunction(
            name, lambda K: view.evaluate(K).value, partial(_by_problem, view), gains.space
        )
        gains = view.gains
    else:
        function = ArrayFunction(name, _callable(name, constraint[0]), by_autograd, gains.space)
    linear = isinstance(constraint, LinearConstraint)
    return IntervalLimit(function, low, high, typical_gain=typical_gain(), gains=gains, linear=linear)


def _callable(name: str, function: object) -> Callable[[Array], MatrixLike]:
    if not callable(function):
        raise InputError(
            f"the cost of {name} must be a problem or a function of the gain, not {type(function).__name__}"
        )
    return function


def _by_problem(view: Objective, function: ArrayFunction, K: Array) -> Gradients:
    return lambda element: view.evaluate(K).gradient


def _linear(name: str, matrix: MatrixLike, gains: GainSet) -> ArrayFunction:
    """``matrix @ K.ravel()``. A sparse matrix stays sparse."""
    rows = scipy.sparse.csr_array(matrix, dtype=float)
    size = gains.space.size
    if rows.shape[1] != size or not np.isfinite(rows.data).all():
        raise InputError(
            f"the matrix of {name} has shape {rows.shape}; expected finite entries in {size} columns, one "
            "for "
            "each entry of the raveled gain"
        )

    def gradient(element: int) -> Array:
        stored = slice(*rows.indptr[element : element + 2])
        return np.bincount(rows.indices[stored], rows.data[stored], size).reshape(gains.space.shape) + 0.0

    return ArrayFunction(name, lambda K: rows @ K.ravel(), lambda function, K: gradient, gains.space)
