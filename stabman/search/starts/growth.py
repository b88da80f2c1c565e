"""Starts for a controller with one more state than a local optimum has."""

import math
from functools import partial

import numpy as np

from ...checks import Array
from ...costs.problem import GainProblem
from ...geometry.design_problem import DesignProblem
from ...linalg.dense import norm
from ...optimizers.objective import Objective
from ...optimizers.sqp.steps import first_step_of
from ...systems.dynamic import padded
from ...systems.forms import realization_of
from ..candidate import Guess
from ..task import Cost

#: Up to this order a controller also starts from the design of one order less.
GROWS_UP_TO = 6
#: How many new states compete for each start.
CANDIDATES = 4
#: How strongly a new state listens to the measurements, in the plant's natural units.
COUPLING = 0.3
#: In continuous time, a new state's rate may exceed the plant's fastest by this factor.
BEYOND = 5


def lower_order(cost: Cost) -> DesignProblem | None:
    """The design problem of one order less, if a design is to grow from that."""
    if cost.design_constraints.fix_the_order or cost.design_problem.order > GROWS_UP_TO:
        return None
    return cost.design_problem.one_order_less()


def grown_guesses(cost: Cost, K: Array) -> list[Guess]:
    """K with one more state: in the middle of the plant's range, slow, and fast."""
    low, high = cost.design_problem.rates
    slow, middle, fast = np.split(
        np.geomspace(low, high if cost.design_problem.dt else BEYOND * high, 3 * CANDIDATES), 3
    )
    speeds = {"middling": middle, "slow": slow, "fast": fast}
    return [
        Guess(f"lower order and a {speed} state", partial(_grown, cost, K, rates), near_saddle=True)
        for speed, rates in speeds.items()
    ]


def _grown(cost: Cost, K: Array, rates: Array, random: np.random.Generator) -> Array:
    """Of a new state at each rate, the one whose first step would gain most.

    It listens and does not act yet. So the cost is that of K, but the point is no saddle, as it would be with
    the state cut off.
    """
    design_problem = cost.design_problem
    problem = cost.quick_problem()
    tried = [
        _tuned_in(problem, _listening(design_problem, K, rate, random), design_problem.gain_units)
        for rate in rates
    ]
    return max(tried, key=lambda pair: pair[0])[1]


def _listening(design_problem: DesignProblem, K: Array, rate: float, random: np.random.Generator) -> Array:
    """K with a last state at this rate, which listens to a random mix of the measurements."""
    plant = realization_of(design_problem.given[0]).natural
    grown = padded(K, 1, design_problem.dt, rate)
    strength = COUPLING * math.sqrt(min(rate, 1.0) if design_problem.dt else rate)
    grown[-1, : len(plant.C)] = strength * plant.output_units * random.standard_normal(len(plant.C))
    return design_problem.structure.project(grown)


def _tuned_in(problem: GainProblem, start: Array, units: Array) -> tuple[float, Array]:
    """The first step's predicted decrease, once the last state listens to the measurements that matter.

    It is the power method on the saddle's curvature: a state that listens shows how it should act, and one
    that acts shows what it should listen to.
    """
    acting, listening = np.zeros((2, *start.shape), bool)
    acting[:-1, -1] = True
    listening[-1, :-1] = True
    size = norm(start * listening / units)

    K = start
    for wanted, dropped in ((acting, listening), (listening, acting), (None, acting)):
        iterate = Objective(problem).start(K, finite=False)
        if iterate.cost == math.inf:
            return -math.inf, start
        predicted, step = first_step_of(iterate)
        if wanted is None or not (step * wanted).any():
            break
        K = K * ~dropped + step * wanted * (size / norm(step * wanted / units))
    return predicted, K
