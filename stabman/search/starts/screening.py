"""Choose one of many drawn gains: by its cost, or by its damping."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...checks import Array
from ...geometry.design_problem import DesignProblem
from ...systems.loop import LARGEST_LOOP, Loop
from ...systems.realization import Realization
from ..stability.homotopy import Stabilizer
from ..task import Cost


def cheapest(cost: Cost, gains: Sequence[Array] | Array) -> Array | None:
    """The stabilizing gain of the least cost, with a price on broken limits; None if none is stabilizing."""
    evaluate = cost.quick_problem().evaluate
    limits = cost.limits
    priced = []
    for K in gains:
        if limits.box is not None:
            K = limits.box.nearest(K)
        with suppress(Exception):  # the descent reports a function that fails, if it fails there too
            value = evaluate(K).value
            if value < math.inf:
                priced.append((value + abs(value) * min(limits.violation(K), 1e100), K))
    priced.sort(key=lambda pair: pair[0])
    thin = Stabilizer(cost.design_problem).thin
    return next((K for _, K in priced if cost.design_problem.is_clearly_stable(K, thin)), None)


def screened(cost: Cost, gains: Sequence[Array] | Array) -> Array:
    """The cheapest of the gains, or the least unstable if none is stabilizing."""
    if (K := cheapest(cost, gains)) is not None:
        return K
    return max(gains[::3], key=cost.design_problem.margin)


def best_damped(design_problem: DesignProblem, gains: Array) -> Array:
    """The gain whose least damped pole is best damped, stable or not.

    Unlike the cost, that also ranks gains outside the stabilizing set. Its parts of high gain are too thin to
    be hit by a draw, and the homotopy reaches them from nearby.
    """
    worst = np.full(len(gains), -math.inf)
    for plant in design_problem.balanced:
        poles = plant.domain.as_continuous(_closed_loop_poles(plant, gains))
        # With the slowest rate added, a slow real pole counts as less stable, or less unstable.
        lack_of_damping = poles.real / (abs(poles) + design_problem.rates[0])
        worst = np.maximum(worst, lack_of_damping.max(axis=1))
    return gains[worst.argmin()]


def _closed_loop_poles(plant: Realization, gains: Array) -> Array:
    if plant.has_feedthrough:
        F = np.array([Loop(plant, K).F for K in gains])
    else:
        F = plant.A - plant.B @ gains @ plant.C
    return np.linalg.eigvals(np.nan_to_num(F).clip(-LARGEST_LOOP, LARGEST_LOOP))
