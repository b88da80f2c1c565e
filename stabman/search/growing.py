"""Starts for a controller with one more state than a local optimum has."""

import math

import numpy as np

from ..checks import Array
from ..costs.problem import GainProblem
from ..linalg.dense import norm
from ..optimizers.objective import Objective
from ..optimizers.sqp.steps import first_step_of
from .guesses import grown_guess
from .task import Cost

#: How many new states compete for each start.
CANDIDATES = 4


def grown_starts(cost: Cost, K: Array, random: np.random.Generator) -> list[Array]:
    """One with a slow state, one with a state in the middle of the plant's range, and one with a fast state.

    The new state listens and does not act yet. So the cost is that of K, but the point is no saddle, as it
    would be with the state cut off. Of several such states, the one whose first step promises most is taken.
    """
    setting, starts = cost.setting, []
    (low, high), problem = setting.rates, cost.quick_problem()
    for rates in np.geomspace(low, high if setting.dt else 5 * high, 3 * CANDIDATES).reshape(3, -1):
        found = [
            _tuned_in(problem, grown_guess(setting, K, random, 0.3, rate), setting.gain_units)
            for rate in rates
        ]
        starts.append(max(found, key=lambda pair: pair[0])[1])
    return starts


def _tuned_in(problem: GainProblem, K: Array, units: Array) -> tuple[float, Array]:
    """The promise of the last state, and the gain in which it listens to the measurements that matter.

    It is the power method on the saddle's curvature: a state that listens shows how it should act, and one
    that acts shows what it should listen to.
    """
    acting, listening = np.zeros((2, *K.shape), bool)
    acting[:-1, -1], listening[-1, :-1] = True, True
    size, promise = norm(K * listening / units), -math.inf
    K = start = K * ~acting
    for wanted, other in ((acting, listening), (listening, acting), (None, acting)):
        if (probe := Objective(problem).start(K, finite=False)).cost == math.inf:
            return -math.inf, start
        promise, step = first_step_of(probe)
        if wanted is None or not (length := norm(step * wanted / units)):
            break
        K = K * ~other + step * wanted * (size / length)
    return promise, K
