"""The spectral abscissa, or the spectral radius less one: minus the stability margin."""

import pymanopt

from ..checks import Array
from ..geometry.manifold import StabilizingGains, dense_sets
from ..geometry.sets import GainSet, StableSet
from ..geometry.structure import Structure
from ..linalg.spectrum import growth_and_gradient
from ..systems.loop import Loop
from ..systems.realization import Realization
from .combined import Over, as_over, combined
from .evaluation import OUTSIDE, Evaluation, Known
from .problem import GainProblem, require_manifold


def abscissa_problem(M: StabilizingGains, *, over: Over = "worst") -> pymanopt.Problem:
    """Minus the stability margin: the spectral abscissa, or the spectral radius less one.

    It has kinks where two poles are equally slow. Like every cost it is inf outside the stabilizing set.

    Examples
    --------
    >>> stabman.abscissa_problem(stabman.StabilizingGains(stabman.Plant(1, 1))).cost(3)
    -2.0
    """

    def inside(gains: StableSet) -> GainProblem:
        evaluate = growth_problem(gains.dense_plant().balanced(), gains.structure).evaluate
        return GainProblem(gains, lambda K: evaluate(K) if gains.admits(K) else OUTSIDE, smooth=False)

    return combined([inside(gains) for gains in dense_sets(require_manifold(M))], as_over(over), M)


def growth_problem(plant: Realization, structure: Structure) -> GainProblem:
    """The growth of the closed loop, on all the gains of the structure, stabilizing or not."""

    def evaluate(K: Array) -> Evaluation:
        loop = Loop(plant, K)
        if not loop.defined:
            return OUTSIDE
        return Known(*growth_and_gradient(loop.F, loop.B, loop.C, plant.domain), never_negative=False)

    return GainProblem(GainSet(structure), evaluate, smooth=False)


def growth_problem_of(gains: GainSet) -> GainProblem:
    """`growth_problem` for a set's plant; for a large one, on its reduced model."""
    return growth_problem(gains.dense_plant().balanced(), gains.structure)
