"""A stabilizing controller, with no cost in mind."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import Array, Seed, as_positive
from ..costs.problem import GainProblem
from ..errors import InputError, StabilizationError
from ..optimizers.base import Callback, Optimizer
from ..optimizers.result import Status
from ..systems.large import LargeLoop
from .goal import Goal
from .guesses import zero_guess
from .homotopy import Stabilizer
from .options import as_options
from .reduced import search_any_size
from .result import Design
from .setting import Setting, as_setting
from .trail import STOPS, Together, Trail


def stabilize(
    plant: Any,
    *,
    margin: float = 0,
    structure: Any = None,
    order: int = 0,
    strictly_proper: bool = False,
    initial: Any = None,
    optimizer: Any = None,
    starts: int | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Design:
    """The first controller found whose `Design.stability_margin` is above `margin`.

    The plant is shifted until the gain stabilizes it, and shifted back as regulator steps (by
    `optimizer`) make room; if that stalls, BFGS minimizes the abscissa itself. The design's cost is
    the spectral abscissa, or the spectral radius. The other keywords are those of `design_lqr`.

    Raises
    ------
    StabilizationError
        If no such controller is found. It names the mode at fault, or the best margin reached.
    """
    options = as_options(initial, optimizer, starts, seed, max_time, n_jobs, progress, callback)
    setting, margin = (
        as_setting(plant, structure, order, strictly_proper),
        as_positive("margin", margin, zero=True),
    )
    if setting.given[0].dt and margin >= 1:
        raise InputError(
            f"margin is one minus the spectral radius in discrete time; expected below 1, not {margin}"
        )
    design = search_any_size(Stability(setting, margin), options)
    if not design.converged and design.status not in STOPS:
        raise StabilizationError(
            f"no controller with a margin of {margin:g} was found; "
            f"the best has {design.stability_margin:.6g}. "
            "Try a smaller margin, more starts, a higher order or a freer structure"
        )
    return design


class Stability(Goal):
    """The spectral abscissa or radius, until it leaves the margin."""

    name = "Stabilizing"

    def __init__(self, setting: Setting, margin: float) -> None:
        super().__init__(setting)
        self.margin = margin
        if margin:
            self.impossible = f"no controller gives a margin of {margin:g}"

    def build_problem(self) -> GainProblem:
        return self.stabilizer.growth_problem()

    def large_cost(self, loop: LargeLoop) -> float:
        return loop.domain.discrete - loop.domain.margin(loop.poles)

    def costs(self, K: Array) -> list[float]:
        return [loop.domain.discrete - loop.domain.margin(loop.eigenvalues) for loop in self.setting.loops(K)]

    def agrees(self, reduced: float, full: float) -> bool:
        return full <= bool(self.setting.given[0].dt) - self.margin

    def admits(self, K: Array) -> bool:
        return self.stabilizer.holds(K)

    def satisfied(self, best: Trail | None) -> bool:
        return best is not None and best.status is Status.CONVERGED

    enough = satisfied

    def conclude(self, trails: list[Trail], together: Together) -> None:
        """Each start has already gone as far as it can."""

    def lower_order(self) -> None:
        return None

    def guess(self, number: int, random: np.random.Generator) -> Array:
        return super().guess(number - (number == 1), random) if number else zero_guess(self.setting)

    def pursue(self, K: Array, trail: Trail, optimizer: Optimizer | None, *, alone: bool) -> None:
        reached = Stabilizer(self.setting, self.margin, optimizer).run(K, trail)
        if self.setting.given[0].dt:
            trail.history = [replace(record, cost=record.cost + 1) for record in trail.history]
        trail.cost = (
            max(self.costs(trail.gain)) if trail.gain is not None and self.admits(trail.gain) else np.inf
        )
        if reached and trail.status is not Status.INTERRUPTED:
            trail.status = Status.CONVERGED
        elif not trail.stopped:
            trail.status = Status.STALLED
