"""Policy iteration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...errors import InputError
from ..base import Descent
from ..objective import EvaluatedPoint
from ..search import backtrack


class Hewer(Descent):
    r"""Policy iteration: Hewer's in discrete time, and Kleinman's in continuous time.

    .. math:: K \leftarrow (R + B^T P B)^{-1} B^T P A

    That is a unit step along the gradient in the metric with ``Theta = 2 (R + B'PB)``, and it converges
    quadratically under unconstrained state feedback. Under a constraint the step is projected and cut back
    until the cost falls, and converges linearly. It needs an `lqr_problem` or an `h2_problem`.

    Parameters
    ----------
    tolerance : float
        The run has converged when `Iteration.stationarity` is at most this.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    QRNPO, NaturalGradient

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.Hewer().run(problem, initial_point=5).point.round(4)
    array([[2.]])
    """

    def __init__(self, *, tolerance: float = 1e-9, **settings: Any) -> None:
        super().__init__(tolerance=tolerance, **settings)

    def _stepper(self) -> Callable[[EvaluatedPoint], EvaluatedPoint | None]:
        return _improve


def _improve(iterate: EvaluatedPoint) -> EvaluatedPoint | None:
    improvement = getattr(iterate.evaluation, "policy_improvement", None)
    if improvement is None:
        raise InputError("Hewer needs an lqr_problem or an h2_problem; for other costs use QRNPO or BFGS")
    found = backtrack(iterate, improvement(), 1.0)
    return None if found is None else found[0]
