"""Fixed-structure H2 design."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import Array, Seed, is_definite
from ..costs.combined import worst_case
from ..costs.feedthrough import finite_h2_structure
from ..costs.h2 import Root, h2_cost
from ..costs.problem import GainProblem
from ..errors import StabilizationError
from ..geometry.manifold import StabilizingGains
from ..linalg.dense import inner
from ..linalg.riccati import regulator
from ..optimizers.base import Callback
from ..systems.dense_norms import dense_h2_norm
from ..systems.dynamic import gain_of
from ..systems.large import LargeLoop
from ..systems.loop import Loop
from ..systems.plant import Plant, require_channels
from ..systems.synthesis import lqg_controller
from .goal import Goal
from .guesses import Tradeoff, channel_tradeoff, from_full_order
from .options import as_options
from .reduced import search_any_size
from .result import Design
from .setting import Setting, as_setting


def design_h2(
    plant: Any,
    *,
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
    """A stabilizing controller that locally minimizes the H2 norm from w to z.

    In continuous time a finite norm needs ``D11 - D12 K D21 = 0``. That is imposed beside the
    structure, and a start is projected onto it. The keywords are those of `design_lqr`.
    """
    options = as_options(initial, optimizer, starts, seed, max_time, n_jobs, progress, callback)
    setting = as_setting(plant, structure, order, strictly_proper)
    narrowed = setting.structure
    for each in setting.plants:
        require_channels(each, "design_h2")
        narrowed = finite_h2_structure(narrowed, each)
    if initial is not None:
        options = replace(options, initial=narrowed.project(setting.as_gain(initial)))
    try:
        return search_any_size(H2Norm(setting.with_structure(narrowed)), options)
    except StabilizationError as error:
        if narrowed.dimension == setting.structure.dimension:
            raise
        raise StabilizationError(
            f"a finite H2 norm needs D11 - D12 K D21 = 0, which leaves {narrowed.dimension} of "
            f"{setting.structure.dimension} entries free (a higher order leaves more). With those, {error}"
        ) from None


def h2_problems(setting: Setting, *, ignore_feedthrough: bool = False) -> list[GainProblem]:
    """The H2 cost on each plant, in balanced states."""
    plants = [Plant._from_realization(plant._realization.balanced(), plant.dt) for plant in setting.plants]
    manifolds = [StabilizingGains(plant, setting.structure) for plant in plants]
    return [GainProblem(M, h2_cost(M, ignore_feedthrough=ignore_feedthrough), smooth=True) for M in manifolds]


class H2Norm(Goal):
    """The H2 norm, on a structure that keeps it finite."""

    name, gains_by_reduction = "H2", True
    exploring, finishing = 40, 600

    def build_problem(self) -> GainProblem:
        return worst_case(h2_problems(self.setting))

    def default_starts(self) -> int:
        return max(2 * super().default_starts() // 3, 1)

    def large_cost(self, loop: LargeLoop) -> float:
        return loop.h2_norm()

    def costs(self, K: Array) -> list[float]:
        return [_norm(loop) for loop in self.setting.loops(K)]

    def accurate(self, K: Array) -> bool:
        """Whether three ways to the norm agree. At high gain it is a small difference of large terms."""
        for problem, cost in zip(h2_problems(self.setting), self.costs(K), strict=True):
            if not isinstance(found := problem._evaluate(K), Root):
                return False
            error = max(found.squared.discrepancy, abs(found.value**2 - cost**2), found.squared.rounding)
            if not error <= 1e-6 * max(cost**2, 1e-8):
                return False
        return True

    def tradeoff(self, index: int) -> Tradeoff:
        return channel_tradeoff(self.setting.given[index]._realization)

    def closed_form(self) -> Array | None:
        setting = self.setting
        plant = setting.given[0]._realization
        if len(setting.given) > 1 or setting.order < len(plant.A):
            return None
        controller = lqg_controller(plant, direct=not self._lacks_direct_term())
        K = None if controller is None else from_full_order(setting, controller)
        return (
            setting.structure.project(K)
            if K is not None and setting.structure._holds(K) and self.admits(setting.structure.project(K))
            else None
        )

    def lower_bound(self) -> float | None:
        return max((b for b in map(self._optimum, self.setting.given) if b is not None), default=None)

    def _optimum(self, given: Plant) -> float | None:
        plant = given._realization
        if not plant.has_sensor_noise and is_definite(plant.C.T @ plant.C):  # in effect, state feedback
            best = regulator(plant.A, plant.B, *channel_tradeoff(plant, 0.0).control, plant.domain)
            return best and math.sqrt(
                max(inner(best.value @ plant.B1, plant.B1), 0) + inner(plant.D11, plant.D11)
            )
        if (controller := lqg_controller(plant, direct=not self._lacks_direct_term())) is None:
            return None
        ideal = Plant._from_realization(replace(plant, D=0 * plant.D), given.dt)
        cost = _norm(
            replace(self.setting, given=(ideal,), order=len(plant.A)).loops(gain_of(*controller[:4]))[0]
        )
        return cost if cost < math.inf else None

    def _lacks_direct_term(self) -> bool:
        structure, (m, p) = self.setting.structure, self.setting.given[0].D.T.shape
        generic = structure.offset + structure._space.matrix(np.cos(np.arange(structure.dimension)))
        return bool(self.setting.order) and not generic[:m, :p].any()


def _norm(loop: Loop) -> float:
    return dense_h2_norm(loop.F, loop.B1, loop.C1, loop.clean_D11, loop.domain) if loop.defined else math.inf
