"""The augmented Lagrangian of a cost under a limit on another."""

import math
from collections.abc import Callable

from ..caching import lazy
from ..checks import Array
from ..geometry.gram import Solver
from ..linalg.dense import inner
from .evaluation import OUTSIDE, Evaluation
from .problem import GainProblem


def penalized(
    cost: GainProblem,
    usage: GainProblem,
    limit: float,
    multiplier: float,
    stiffness: float,
    model: Callable[[Array, float], Evaluation] | None,
) -> GainProblem:
    """``cost + (max(0, multiplier + stiffness (usage - limit))^2) / (2 stiffness)``.

    At zero stiffness it is ``cost + multiplier usage``. `model` evaluates that sum for a gain and
    a multiplier, if it has a preconditioner to offer.
    """

    class Penalized(Evaluation):
        def __init__(self, K: Array, own: Evaluation, used: Evaluation) -> None:
            self._K, self._own, self._used = K, own, used
            self._price = max(multiplier + stiffness * (used.value - limit), 0.0)
            self.value = own.value + (
                self._price / (2 * stiffness) * self._price if stiffness else multiplier * used.value
            )

        @lazy
        def gradient(self) -> Array:
            return self._own.gradient + self._price * self._used.gradient

        @lazy
        def preconditioner(self) -> Solver | None:
            return None if model is None else model(self._K, self._price).preconditioner

        def hessian(self, V: Array) -> Array:
            slope = self._used.gradient
            bend = stiffness * inner(slope, V) * slope if self._price else 0.0
            return self._own.hessian(V) + self._price * self._used.hessian(V) + bend

    def evaluate(K: Array) -> Evaluation:
        own = cost.evaluate(K)
        return (
            Penalized(K, own, used)
            if own.value < math.inf and (used := usage.evaluate(K)).value < math.inf
            else OUTSIDE
        )

    return GainProblem(cost.manifold, evaluate, smooth=cost.smooth)
