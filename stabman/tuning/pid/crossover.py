"""The controller that gives one loop a crossover frequency and a phase margin.

The two fix the controller's response at that frequency, and so its gains. `tune` then checks the whole loop,
and searches from there if anything else is broken.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...errors import InputError, StabilizationError
from ...search.options import Options
from ...systems.grids import sweep
from ..blocks.classical import PD, PI, PID
from ..blocks.parameters import Parameter
from ..tune import evaluated, tuned
from .lead import filtered
from .least_error import Found
from .loop import FILTER, OpenPlant, PIDLoop

#: A PID's integral time over its derivative time. The value 4 gives it a double zero.
INTEGRAL_TIME = 4
#: The degrees by which the margin is aimed higher, so that rounding leaves it met.
EXTRA_MARGIN = 1e-7
#: The decades around the crossover's period within which the derivative or integral time is sought.
DECADES = 8


class Shape(NamedTuple):
    """A controller up to a factor."""

    kp: float
    ki: float
    kd: float
    Tf: float

    def at(self, s: complex) -> complex:
        """The controller's response at the point s."""
        return self.kp + self.ki / s + self.kd * s / (self.Tf * s + 1)


def crossover_design(
    loop: PIDLoop,
    kind: str,
    frequency: float,
    margin: float,
    Tf: float | Parameter | None,
    options: Options,
    lead: float,
) -> Found:
    """Design for a crossover frequency and a phase margin, which the loop's hard goals already hold.

    `lead` is the time constant that `with_lead` was given, or 0.
    """
    plant = loop.plants[0]
    sign, plant_phase = _sign_and_phase(plant, frequency)
    # Tustin's rule shows the controller another frequency.
    s = 2j / loop.dt * math.tan(frequency * loop.dt / 2) if loop.dt else 1j * frequency
    gain = abs(plant.response(np.array([frequency])).item()) / abs(lead * s + 1)
    plant_phase -= math.degrees(cmath.phase(lead * s + 1))
    if not 0 < gain < math.inf:
        raise InputError(
            f"the plant's gain at {frequency:g} rad/s is {gain:g}, so no loop crosses over there; "
            "choose another crossover"
        )

    shape = _shape_with_phase(kind, s, Tf, plant_phase, margin)
    kp, ki, kd = sign / (gain * abs(shape.at(s))) * np.array(shape[:3])
    if lead:
        kp, ki, kd = filtered(kp, ki, kd, lead)
    values = {"kp": kp, "ki": ki, "kd": kd, "Tf": lead or shape.Tf}
    block = _block(kind, Tf if isinstance(Tf, Parameter) else values["Tf"])
    start = {each.name: values[each.name] for each in block.tuned}

    problem = loop.problem(block, None)
    x = problem.variables.given({"u": start}, problem.blocks)
    found = Found(problem, evaluated(problem, x, options.deadline))
    if found.violation:
        found = Found(*tuned(problem, {"u": start}, options))
    if found.tuned.worst_case.unstable is not None:
        raise StabilizationError(
            f"no stable loop was found that crosses over at {frequency:g} rad/s; "
            "try a lower crossover, or leave it out"
        )
    return found


def _block(kind: str, Tf: float | Parameter) -> PID:
    if kind == "P":
        return PI(ki=0)
    if kind == "PI":
        return PI()
    return PD(Tf=Tf) if kind == "PD" else PID(Tf=Tf)


def _sign_and_phase(plant: OpenPlant, frequency: float) -> tuple[float, float]:
    """The controller's sign, and the plant's phase in degrees with it, followed up from frequency 0."""
    low = min(plant.grid[0], frequency / 1e3)
    ripples = np.linspace(0, frequency, min(math.ceil(2 * plant.lag * frequency), 10_000) + 1)
    grid = sweep(low, frequency, 20, np.append(plant.grid * (1 + 1e-6), ripples))
    G = plant.response(grid).ravel()
    steps = np.angle(G[1:] / G[:-1])
    steps[steps > math.pi - 1e-3] -= 2 * math.pi  # an undamped mode lags
    integrators = round(-math.log(abs(G[1] / G[0])) / math.log(grid[1] / grid[0]))
    # Each integrator starts a quarter turn behind, and each unstable pole half a turn.
    first = -math.pi * (integrators / 2 + plant.unstable_poles)
    sign = math.copysign(1, (G[0] * cmath.exp(-1j * first)).real)
    first += cmath.phase(sign * G[0] * cmath.exp(-1j * first))
    return sign, math.degrees(first + steps.sum())


def _shape_with_phase(
    kind: str, s: complex, Tf: float | Parameter | None, plant_phase: float, margin: float
) -> Shape:
    """The controller with the phase that the margin needs, or with the least that it can give."""

    def shape(decades: float) -> Shape:
        time = 10**decades / abs(s)
        if kind == "P":
            return Shape(1, 0, 0, 0)
        if kind == "PI":
            return Shape(1, 1 / time, 0, 0)
        if isinstance(Tf, Parameter):
            filter_time = float(np.clip(time / FILTER, *Tf.bounds))
        else:
            filter_time = time / FILTER if Tf is None else Tf
        return Shape(1, 1 / (INTEGRAL_TIME * time) if kind == "PID" else 0, time, filter_time)

    def phase(decades: float) -> float:
        return math.degrees(cmath.phase(shape(decades).at(s)))

    # A tied filter takes the lead away again at long times, so the phase peaks on the way.
    candidates = np.linspace(-DECADES, DECADES, 100 * DECADES + 1)
    peak = candidates[np.argmax([phase(each) for each in candidates])]
    least = phase(-DECADES)
    most = phase(peak)
    needed = margin + EXTRA_MARGIN - 180 - plant_phase
    if needed > most + 1e-6:
        reach = "0" if kind == "P" else f"from {round(least, 1) + 0:g} to {round(most, 1) + 0:g}"
        raise InputError(
            f"at that crossover the plant's phase is {plant_phase:.1f} degrees, so a phase margin of "
            f"{margin:g} needs {needed:.1f} degrees from the controller. A {kind} can give {reach} degrees "
            f"there, and so a margin of at most {180 + plant_phase + most:.1f}. Lower the crossover or the "
            "margin"
        )
    if kind == "PD" and needed <= least:  # the proportional part alone has the margin
        return shape(0)._replace(kd=0)
    if not least < needed < most:
        return shape(-DECADES if needed <= least else peak)
    return shape(scipy.optimize.brentq(lambda decades: phase(decades) - needed, -DECADES, peak, xtol=1e-14))
