"""The quadratic program of an `SQP` step.

Each row is a smooth piece of the cost or of a limit, with its value and gradient relative to that function's
size. The step d minimizes

    (t + 1)^2 / 2 + penalty (s + 1)^2 / 2 + d'Hd / 2

with the cost's rows at most t, the limits' rows at most s, and the stability rows at most 0. So t and s are
the relative changes of the cost and of one plus the violation, and the program is strictly convex and
feasible.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import daqp
import numpy as np

from ...checks import Array

#: The kinds of rows.
COST, LIMIT, STABILITY = range(3)
#: The solver's tolerances, in the order tried. Nearly parallel rows can make its active set cycle.
TOLERANCES = (1e-13, 1e-9)
#: What the solver takes for no bound.
UNBOUNDED = 1e30

#: The solver's unknowns are -s, -t and the step. For each kind of row, its coefficients of the first two.
_SLACK_COLUMNS = np.array([[0.0, 1.0], [1.0, 0.0], [0.0, 0.0]])
#: For each kind of row, what hides it from the largest value among the limits', and among the cost's.
_HIDDEN = np.where(_SLACK_COLUMNS, 0.0, -math.inf)


class Rows(NamedTuple):
    """The linear model. At ``s = floor`` all limits are met."""

    values: Array
    gradients: Array
    kinds: Array
    floor: float


class StepBounds(NamedTuple):
    """``low <= matrix step <= high``."""

    matrix: Array
    low: Array
    high: Array


class Solution(NamedTuple):
    """A step, and what the linear model says of it."""

    step: Array
    #: The step in coordinates in which H is the identity.
    whitened: Array
    t: float
    s: float
    #: One for each row.
    multipliers: Array
    #: One for each bounded entry of the gain.
    bound_multipliers: Array | None = None


def solve_program(
    rows: Rows, whitened: Array, penalty: float, bounds: StepBounds | None = None
) -> Solution | None:
    """The solution for H = I, with `whitened` as the rows' gradients; None if rounding defeats the solver."""
    count, size = whitened.shape
    A = np.concatenate([_SLACK_COLUMNS.take(rows.kinds, axis=0), whitened], axis=1)
    # A first bound without a row of A is on the first unknown itself.
    upper = np.concatenate([[-rows.floor], -rows.values])
    lower = _no_lower_bounds(count + 1)
    if bounds is not None:
        A = np.concatenate([A, np.pad(bounds.matrix, ((0, 0), (2, 0)))])
        upper = np.concatenate([upper, bounds.high])
        lower = np.concatenate([lower, bounds.low])
    H, linear = _objective(size, penalty)

    for tolerance in TOLERANCES:
        unknowns, _, flag, details = daqp.solve(
            H, linear, A, upper, lower, primal_tol=tolerance, iter_limit=60 + 10 * len(A)
        )
        if flag > 0:
            break
    else:
        return None

    # The solver's own s and t are only as exact as its tolerance, and the penalty magnifies that.
    step = unknowns[2:]
    after = rows.values + whitened.dot(step)
    s, t = np.maximum.reduce(after[:, None] + _HIDDEN.take(rows.kinds, axis=0)).tolist()
    multipliers = details["lam"][1:]
    return Solution(step, step, max(t, -1.0), max(s, rows.floor), multipliers[:count], multipliers[count:])


@lru_cache(maxsize=8)
def _objective(size: int, penalty: float) -> tuple[Array, Array]:
    """The quadratic and the linear term. On a small plant, forming them takes as long as the solve."""
    H = np.eye(size + 2)
    H[0, 0] = penalty
    linear = np.zeros(size + 2)
    linear[:2] = -penalty, -1
    return H, linear


@lru_cache(maxsize=64)
def _no_lower_bounds(count: int) -> Array:
    return np.full(count, -UNBOUNDED)
