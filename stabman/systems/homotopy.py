"""Stabilization by a homotopy on a shift of the poles, for every kind of plant.

The growth of a loop is its spectral abscissa, or its spectral radius less one. Under a shift above that
growth the loop is stable, so its LQR cost is finite. Lowering that cost moves the slowest poles away from the
shift, which can then be lowered in turn (Perdomo, Umenberger and Simchowitz, "Stabilizing Dynamical Systems
via Policy Gradient Methods").
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from ..checks import Array

#: The maximum number of rounds.
ROUNDS = 60
#: The first shift exceeds the growth by this fraction of the growth's distance from the target.
FIRST_GAP = 0.2
#: The fraction of the gap between shift and growth that a round leaves.
APPROACH = 0.25
#: Where the growth is an estimate, a step in the shift that succeeds at once lengthens the next by this
#: factor.
STEP_GROWTH = 1.5
#: The homotopy gives up on a step in the shift below this fraction of the remaining distance.
MIN_SHIFT_STEP = 1e-3
#: The homotopy creeps, and ends, if this number of rounds leaves most of the remaining distance.
CREEPING_ROUNDS = 12
#: The fraction of that distance which counts as most.
CREEPING_FRACTION = 0.98


class ShiftedRegulator(ABC):
    """A gain, with an LQR cost that is finite while the growth of its loop is below `shift`."""

    gain: Array
    shift: float
    growth: float
    #: Whether `growth` comes from eigenvalues. An estimate may be too low, so its shifts must be tried out.
    is_exact = True

    @abstractmethod
    def improve(self, with_extra_steps: bool) -> bool:
        """Lower the cost by a few steps, and update `gain` and `growth`. False if more steps are no use."""

    def moves_to(self, shift: float) -> bool:
        """Take this shift if the cost is finite under it."""
        self.shift = shift
        return True

    def reaches(self, target: float) -> bool:
        """Whether the growth is at most `target`."""
        return self.growth <= target


def first_shift(growth: float, target: float, rate: float) -> float:
    """A shift just above a known growth. The plant's slow modes have the rate `rate`."""
    return growth + max(FIRST_GAP * (growth - target), MIN_SHIFT_STEP * rate)


def homotopy(regulator: ShiftedRegulator, target: float, rate: float) -> Iterator[bool]:
    """Improve the gain and lower the shift in turn. After each round, yield whether the target is reached.

    The rounds end at the target, or when the shift cannot be lowered. The plant's slow modes have the rate
    `rate`.
    """
    distances = []
    min_shift_step = 0.0
    is_pole_close = False  # a shift has just failed, so a pole lies right below the present one
    for _ in range(ROUNDS):
        may_improve = regulator.improve(with_extra_steps=is_pole_close)
        distance = regulator.shift - target
        gap = regulator.shift - regulator.growth
        # To test an estimate takes as long as a step, so it must first pass the target by some room.
        is_worth_a_test = regulator.is_exact or max(gap, min_shift_step) > (1 + APPROACH) * distance
        has_reached = is_worth_a_test and regulator.reaches(target)
        yield has_reached
        distances.append(distance)
        is_creeping = (
            len(distances) > CREEPING_ROUNDS and distance > CREEPING_FRACTION * distances[-CREEPING_ROUNDS]
        )
        if has_reached or is_creeping:
            return

        # Where the smallest reachable growth is the target itself, the distance shrinks geometrically and
        # never ends.
        shortest = MIN_SHIFT_STEP * max(distance, MIN_SHIFT_STEP * rate)
        if regulator.is_exact:
            shift_step = (1 - APPROACH) * gap
        elif is_worth_a_test:  # and the test has failed
            shift_step = distance / 2
        else:
            shift_step = min(
                max((1 - APPROACH) * gap, min_shift_step, 2 * shortest), (1 - APPROACH) * distance
            )

        is_pole_close = False
        while shift_step >= shortest and not regulator.moves_to(regulator.shift - shift_step):
            is_pole_close = True
            shift_step /= 2
        if shift_step >= shortest:
            min_shift_step = shift_step / STEP_GROWTH if is_pole_close else shift_step * STEP_GROWTH
        elif may_improve and regulator.moves_to(regulator.shift):
            is_pole_close = True
            min_shift_step = 0.0
        else:
            return
