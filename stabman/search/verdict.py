"""What the final check of a gain finds: its cost, its stability margin, and how it stands to each limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..caching import lazy
from ..checks import Array
from ..costs.problem import GainProblem
from ..optimizers.box import Box
from ..optimizers.limits import Limits
from ..optimizers.objective import Objective
from ..optimizers.sqp.steps import multipliers_at


class LimitReport(NamedTuple):
    """How a design stands to one of its limits.

    Attributes
    ----------
    name : str
        "bounds", "margin", "max_input_energy" or "constraints[i]".
    value, limit : float or ndarray
        For a function with several elements they have its shape, and of two limits this is the nearer one.
        For the bounds, the most by which an entry lies outside them (negative if all are inside), and 0.
    multiplier : float or ndarray
        How fast the cost would fall if the limit were loosened. It is like `value`, and for the bounds like
        the gain. It is positive at an upper limit, and negative at a lower one.
    active, met : bool
        Whether any element lies on its limit, and whether all keep to theirs.

    See Also
    --------
    Design

    Examples
    --------
    >>> report = stabman.design_lqr(stabman.Plant(0, 1), 1, 1, margin=2).limits["margin"]
    >>> print(report.active, report.met, round(report.value, 4))
    True True 2.0
    """

    name: str
    value: float | Array
    limit: float | Array
    multiplier: float | Array
    active: bool
    met: bool


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a gain achieves on the user's own plants."""

    cost: float
    #: A function that gives the stability margin. It can take as long as the design, so it is called on
    #: demand.
    find_margin: Callable[[], float]
    limits: tuple[LimitReport, ...] = ()
    #: The standard error of a cost that is sampled.
    error: float = 0.0
    #: The index of the plant with the highest cost, if that is known.
    worst: int | None = None
    #: An estimate of the fraction by which the cost is above the local optimum, where the search has one.
    suboptimality: float = math.nan

    @lazy
    def margin(self) -> float:
        """The smallest stability margin of the loops."""
        return self.find_margin()


def reports(limits: Limits, K: Array, problem: GainProblem | None = None) -> tuple[LimitReport, ...]:
    """How a stabilizing gain stands to each limit. The multipliers need the gradient of `problem`."""
    multipliers = None
    if limits and problem is not None:
        start = Objective(problem).start(K, finite=False)
        if start.cost < math.inf and not limits.violation(K):
            multipliers = multipliers_at(start, limits)

    found = []
    if limits.box is not None:
        found.append(bounds_report(limits.box, K, None if multipliers is None else multipliers.of_bounds))
    for k, limit in enumerate(limits.costs):
        evaluation = limit.evaluate(K)
        of_sides = None if multipliers is None else multipliers.of_sides[k]
        value, level, multiplier, active = limit.standing(evaluation, of_sides)
        if limit.name == "margin":  # it is held as a limit on the poles' growth
            value = -value
            level = -level
        found.append(LimitReport(limit.name, value, level, multiplier, active, not limit.overrun(evaluation)))
    return tuple(found)


def bounds_report(box: Box, K: Array, multipliers: Array | None) -> LimitReport:
    """How a gain stands to the bounds. Only the entries on a bound keep their multipliers."""
    down, up = box.room(K)
    outside = float(np.maximum(down, -up).max())
    touching = box.touches(K)
    active = outside >= 0 or bool(touching.flat[box.entries].any())
    priced = np.where(touching, 0.0 if multipliers is None else multipliers, 0.0)
    return LimitReport("bounds", outside, 0.0, priced, active, outside <= 0)
