"""The H-infinity norm of a loop that can only be simulated."""

import math

from ...checks import Array
from ...linalg.dense import norm
from ...systems.norms.estimation import WorstInput, worst_input
from ...systems.norms.experiments import Overflow, Pulses, Simulator
from ..evaluation import OUTSIDE, Evaluation

#: A loop may be unstable unseen if its pulse response has more than this fraction of its energy in the last
#: quarter.
SLOWEST = 1e-2


class SimulatedCost:
    """A function from gains to estimates. Each starts from the last one's worst input."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._slowest = math.inf
        self._last: list[Array] = []

    def __call__(self, K: Array, iterations: int = 1) -> Evaluation:
        def run(w: Array) -> Array:
            return self._simulator.run(w, K)

        try:
            pulses = Pulses(run, self._simulator.shape)
            if pulses.grows or pulses.tail > self._slowest:
                return OUTSIDE
            worst = worst_input(run, [*self._last, pulses.suggested_input()], iterations)
        except Overflow:
            return OUTSIDE
        if (
            not self._last
        ):  # the horizon hides what a slower loop does, so the search must not profit from one
            self._slowest = max(SLOWEST, 1.2 * pulses.tail)
        self._last = [worst.signal]
        return Estimate(self._simulator, worst, pulses)


class Estimate(Evaluation):
    """The gain of the worst input found."""

    def __init__(self, simulator: Simulator, worst: WorstInput, pulses: Pulses) -> None:
        self._simulator = simulator
        self._input = worst.signal
        self.value = worst.gain
        self.pulses = pulses

    def nearby(self, K: Array) -> float:
        """The gain of the same input in another loop: the norm there, to first order, from one simulation."""
        try:
            return norm(self._simulator.run(self._input, K))
        except Overflow:
            return math.inf
