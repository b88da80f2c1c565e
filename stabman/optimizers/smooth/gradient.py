"""Gradient descent, in the manifold's metric or the Euclidean one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...checks import Array, as_positive
from ..base import Descent
from ..objective import EvaluatedPoint
from ..search import backtrack, first_step, inside


class NaturalGradient(Descent):
    r"""Steepest descent in the manifold's metric: :math:`K \leftarrow K - t\, \operatorname{grad} f`.

    Parameters
    ----------
    step_size : float, optional
        A constant t, halved only where the step would not be stabilizing. By default t doubles at each
        iteration and is cut back until the cost falls enough.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    ProjectedGradient, StochasticGradient, BFGS

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.NaturalGradient().run(problem, initial_point=5).point.round(4)
    array([[2.]])
    """

    def __init__(self, step_size: float | None = None, **settings: Any) -> None:
        super().__init__(**settings)
        self._step_size = None if step_size is None else as_positive("step_size", step_size)
        self._keeps_best = self._stands_noise = step_size is not None

    def _direction(self, iterate: EvaluatedPoint) -> Array:
        return -iterate.sharp(iterate.gradient)

    def _stepper(self) -> Callable[[EvaluatedPoint], EvaluatedPoint | None]:
        t = 0.0

        def advance(iterate: EvaluatedPoint) -> EvaluatedPoint | None:
            nonlocal t
            direction = self._direction(iterate)
            if self._step_size is not None:
                return inside(iterate, self._step_size * direction)
            if (found := backtrack(iterate, direction, 2 * t or first_step(iterate, direction))) is None:
                return None
            iterate, t = found
            return iterate

        return advance


class ProjectedGradient(NaturalGradient):
    r"""Descent along the Euclidean gradient projected onto the structure, whatever the manifold's metric.

    .. math:: K \leftarrow K - t\, \Pi\, \nabla f(K)

    Parameters
    ----------
    step_size : float, optional
        A constant t. By default it adapts, as in `NaturalGradient`.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    NaturalGradient

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.ProjectedGradient().run(problem, initial_point=5).point.round(4)
    array([[2.]])
    """

    def _direction(self, iterate: EvaluatedPoint) -> Array:
        return -iterate.gradient
