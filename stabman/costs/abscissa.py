"""The spectral abscissa, or the spectral radius less one: minus the stability margin."""

from ..checks import Array
from ..geometry.sets import GainSet
from ..geometry.structure import Structure
from ..linalg.spectrum import growth_and_gradient
from ..systems.loop import Loop
from ..systems.realization import Realization
from .problem import OUTSIDE, Evaluation, GainProblem, Known


def abscissa_problem(plant: Realization, structure: Structure) -> GainProblem:
    """The growth of the closed loop, on all the gains of the structure, stabilizing or not."""

    def evaluate(K: Array) -> Evaluation:
        loop = Loop(plant, K)
        if not loop.defined:
            return OUTSIDE
        return Known(*growth_and_gradient(loop.F, loop.B, loop.C, plant.domain), never_negative=False)

    return GainProblem(GainSet(structure), evaluate, smooth=False)


def growth_problem(gains: GainSet) -> GainProblem:
    """`abscissa_problem` for a set's plant; for a large one, on its reduced model."""
    return abscissa_problem(gains.dense_plant().balanced(), gains.structure)
