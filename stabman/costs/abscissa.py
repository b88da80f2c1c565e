"""The spectral abscissa, or the spectral radius less one: minus the stability margin."""

from ..checks import Array
from ..geometry.flat import Gains
from ..geometry.structure import Structure
from ..linalg.spectrum import growth_and_gradient
from ..systems.loop import Loop
from ..systems.realization import Realization
from .problem import OUTSIDE, Evaluation, GainProblem


class Growth(Evaluation):
    """The growth of a loop's least stable mode."""

    never_negative = False

    def __init__(self, value: float, gradient: Array) -> None:
        self.value, self.gradient = value, gradient


def abscissa_problem(plant: Realization, structure: Structure) -> GainProblem:
    """The growth of the closed loop, on all the gains of the structure, stabilizing or not."""

    def evaluate(K: Array) -> Evaluation:
        loop = Loop(plant, K)
        return Growth(*growth_and_gradient(loop.F, loop.B, loop.C, plant.domain)) if loop.defined else OUTSIDE

    return GainProblem(Gains(structure), evaluate, smooth=False)
