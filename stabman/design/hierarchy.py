"""H-infinity design over the user's own hierarchy of models."""

import math
from dataclasses import replace
from typing import Any

from ..checks import Array
from ..costs.hinf import exact_hinf_problem
from ..errors import InputError, StabilizationError
from ..optimizers.multi_fidelity import MultiFidelity
from ..optimizers.result import Interrupted, Status
from ..systems.plant import Plant, as_plant, require_channels
from .goal import Goal
from .options import Options
from .reduced import TRUNCATIONS, FullPlants, search_any_size
from .result import Design
from .search import search
from .setting import require_alike
from .stabilization import Stability
from .trail import STOPS, Trail


def as_levels(coarse: Any, goal: Goal) -> list[Plant]:
    """The checked plants, from the coarsest to the goal's own."""
    if len(goal.setting.given) > 1:
        raise InputError("a hierarchy describes one plant; give a single plant, not a list")
    levels = [*map(as_plant, coarse if isinstance(coarse, list | tuple) else [coarse]), *goal.setting.given]
    require_alike(tuple(levels), "level")
    for level in levels:
        require_channels(level, "each level")
    if len(set(shapes := [level.D11.shape for level in levels])) > 1:
        raise InputError(
            f"each level must have the same inputs and outputs, and the sizes of (z, w) are {shapes}"
        )
    return levels


def search_hierarchy(goal: Goal, levels: list[Plant], options: Options) -> Design:
    """A multi-fidelity optimizer gets all the levels. Otherwise each level's design starts the next."""
    goals = [goal.in_setting(replace(goal.setting, given=(level,))) for level in levels]
    if isinstance(options.optimizer, MultiFidelity):
        return _multi_fidelity(goals, options.optimizer, options)
    for coarse in goals[:-1]:
        try:
            design = search_any_size(coarse, options)
        except StabilizationError:
            continue
        except Interrupted as interrupt:
            if interrupt.design is not None:
                verdict = (full := FullPlants(goal)).judge(K := interrupt.design.gain)
                interrupt.design = (
                    full.design(K, verdict, Status.INTERRUPTED, []) if verdict.cost < math.inf else None
                )
            raise
        options = replace(options, initial=design.gain, starts=1)
    return search_any_size(goal, options)


def _stabilized(goal: Goal, number: int, trail: Trail, options: Options) -> Array:
    """A stabilizing gain near the goal's guess, or else from a search of its own."""
    if (K := goal.stabilized(goal.guess(number, trail.random), trail, alone=True)) is not None:
        return K
    defaults = replace(options, initial=None, optimizer=None, starts=None, monitor=None)
    return search(Stability(goal.setting, 0.0), defaults).gain


def _multi_fidelity(goals: list[Goal], optimizer: MultiFidelity, options: Options) -> Design:
    setting, full, best, status = goals[-1].setting, FullPlants(goals[-1]), None, None
    problems = [exact_hinf_problem(goal.setting.given[0], setting.structure) for goal in goals]
    for number in range(options.starts or 1):
        trail = Trail(options.random(number), options.began, options.deadline, options.monitor)
        if options.initial is not None and not number:
            K = setting.as_gain(options.initial)
        else:
            small = FullPlants(goals[0]).reduced_goal(TRUNCATIONS[1])
            K = _stabilized(small, number, trail, options)
        trail.run(optimizer, problems, K)
        # Cut short on a coarse level, the last gain may not stabilize the plant, though an earlier one does.
        for end in (len(trail.history), len(trail.history) // 2 + 1, 1):
            if (verdict := full.judge(K := trail.history[end - 1].point)).cost < math.inf:
                if best is None or verdict.cost < best[1].cost:
                    best = K, verdict, trail.status, trail.history[:end]
                break
        if trail.status in STOPS:
            status = trail.status
            break
    design = None if best is None else full.design(best[0], best[1], status or best[2], best[3])
    if status is Status.INTERRUPTED:
        raise Interrupted(design=design)
    if design is None:
        raise StabilizationError(
            "the run ended on a coarse level, at a gain that does not stabilize the plant; allow more time"
        )
    return design
