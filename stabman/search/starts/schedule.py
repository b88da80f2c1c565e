"""The order in which the kinds of start are tried. They differ, so that they end at different minima."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from ...checks import Array
from ...systems.forms import realization_of
from ..candidate import Guess
from ..task import Cost
from .draws import RandomControllers
from .regulators import LQGWeights, gentler, neutral_weights, regulator_gain, tamed, varied, zero_gain
from .screening import best_damped, screened

RICCATI = "random regulator"
VARIED = "regulator with varied weights"
CHEAPEST = "cheapest draw"
DAMPED = "best damped draw"
RANDOM = "plain draw"

#: After the cost's own regulator and zero, these kinds are repeated as often as needed.
STATIC_STARTS = (DAMPED, RICCATI, CHEAPEST, DAMPED, RICCATI, DAMPED, RANDOM, DAMPED)
DYNAMIC_STARTS = (CHEAPEST, CHEAPEST, CHEAPEST, RICCATI, CHEAPEST, DAMPED, RANDOM)
#: With more states than this, one draw costs as much as a step, and all further starts are regulators.
DRAWS_UP_TO = 100
#: Weights that know nothing of the cost then start too far off for a short search, so most are its own.
LARGE_STARTS = (VARIED, VARIED, RICCATI)

#: The number of draws that compete by their cost for the start of a static gain.
STATIC_DRAWS = 16
#: The corresponding number for a controller with states.
DYNAMIC_DRAWS = 100
#: The number of draws that compete by their damping on a small plant.
DAMPED_DRAWS = 48
#: Beyond this order, that number falls with the square of the order.
SMALL = 12
#: The lowest loop gain that the draws cover, in decades.
LOWEST = -1.0
#: The highest loop gain, in decades.
HIGHEST = 3.5
#: The range of one start's draws, in decades.
SPAN = 0.5
#: Multiples of this, modulo 1, fill the interval evenly however early they are cut off.
GOLDEN = (5**0.5 - 1) / 2
#: The starts of a cost, from regulator weights that resemble it, and whether no feedback is tried first.
Schedule: TypeAlias = Callable[[Cost, Callable[[], LQGWeights], bool], Iterator[Guess]]


def usual_guesses(cost: Cost, weights: Callable[[], LQGWeights], mild_first: bool) -> Iterator[Guess]:
    """The regulator for the cost's own weights, no feedback, and then the kinds of the schedule in turn."""
    design_problem = cost.design_problem
    controllers = RandomControllers(design_problem)
    first = [Guess("regulator", partial(_own_regulator, cost, controllers, weights))]
    if design_problem.states > DRAWS_UP_TO:
        first += [Guess(VARIED, partial(_varied_regulator, cost, controllers, weights))] * 2
    if not design_problem.order:
        first.insert(0 if mild_first else len(first), Guess.fixed("zero", zero_gain(design_problem)))
    yield from first

    schedule: tuple[str, ...] = DYNAMIC_STARTS if design_problem.order else STATIC_STARTS
    if design_problem.states > DRAWS_UP_TO:
        schedule = LARGE_STARTS
    lows = (LOWEST + (HIGHEST - LOWEST - SPAN) * (k * GOLDEN % 1) for k in itertools.count(1))
    plants = itertools.cycle([*range(1, len(design_problem.given)), 0])
    for kind in itertools.cycle(schedule):
        if kind == RICCATI:
            yield Guess(kind, partial(_random_regulator, cost, controllers, next(plants)))
        elif kind == VARIED:
            yield Guess(kind, partial(_varied_regulator, cost, controllers, weights))
        elif kind == CHEAPEST:
            yield Guess(kind, partial(_cheapest_draw, cost, controllers))
        elif kind == DAMPED:
            yield Guess(kind, partial(_damped_draw, cost, controllers, next(lows)))
        else:
            yield Guess(kind, partial(_plain_draw, controllers))


def _own_regulator(
    cost: Cost, controllers: RandomControllers, weights: Callable[[], LQGWeights], random: np.random.Generator
) -> Array:
    if (K := regulator_gain(cost.design_problem, weights())) is None:
        return _plain_draw(controllers, random)
    if cost.design_problem.order or cost.admits(K):
        return K
    return tamed(cost.design_problem, gentler(cost, K))


def _varied_regulator(
    cost: Cost, controllers: RandomControllers, weights: Callable[[], LQGWeights], random: np.random.Generator
) -> Array:
    return _own_regulator(cost, controllers, lambda: varied(weights(), random), random)


def _random_regulator(
    cost: Cost, controllers: RandomControllers, index: int, random: np.random.Generator
) -> Array:
    design_problem = cost.design_problem
    weights = neutral_weights(realization_of(design_problem.given[index]), random)
    if (K := regulator_gain(design_problem, weights, index)) is None:
        return _plain_draw(controllers, random)
    return K if design_problem.order or cost.admits(K) else tamed(design_problem, K)


def _cheapest_draw(cost: Cost, controllers: RandomControllers, random: np.random.Generator) -> Array:
    count = DYNAMIC_DRAWS if cost.design_problem.order else STATIC_DRAWS
    return screened(cost, controllers.near_unit_gain(random, count))


def _damped_draw(
    cost: Cost, controllers: RandomControllers, low: float, random: np.random.Generator
) -> Array:
    count = max(round(DAMPED_DRAWS * min(SMALL / cost.design_problem.states, 1) ** 2), 8)
    return best_damped(cost.design_problem, controllers.spread(random, count, low, low + SPAN))


def _plain_draw(controllers: RandomControllers, random: np.random.Generator) -> Array:
    return controllers.spread(random, 1, LOWEST, HIGHEST / 2)[0]
