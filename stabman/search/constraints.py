"""What a design must meet besides its structure, and what it reports about that."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array, as_positive
from ..costs.combined import combined
from ..costs.mapped import charted
from ..costs.peak.abscissa import growth_problem
from ..costs.problem import GainProblem
from ..errors import InputError
from ..geometry.design_problem import DesignProblem
from ..optimizers.limits import BoundsLike, Box, Constraints, Limit, Limits, as_box, as_constraints
from ..optimizers.objective import Objective
from ..optimizers.sqp.steps import multipliers_at


@dataclass(frozen=True, eq=False)
class DesignConstraints:
    """The checked keywords. Unlike `Limits` they hold for any model of the plant."""

    box: Box | None = None
    margin: float = 0.0
    constraints: tuple[Limit, ...] = ()
    target: float = -math.inf

    @property
    def fix_the_order(self) -> bool:
        """Whether they speak of the gain's entries, so that another basis or order is another problem."""
        return self.box is not None or bool(self.constraints)

    def on(self, design_problem: DesignProblem) -> Limits:
        """The limits for these plants."""
        if not self.margin:
            return Limits(self.box, self.constraints)
        return Limits(
            self.box,
            (Limit("margin", largest_growth(design_problem).evaluate, -self.margin), *self.constraints),
        )


def largest_growth(design_problem: DesignProblem) -> GainProblem:
    """The largest growth of the loops, stable or not."""
    return charted(
        design_problem,
        combined([growth_problem(plant, design_problem.gain_structure) for plant in design_problem.balanced]),
    )


def as_design_constraints(
    design_problem: DesignProblem,
    bounds: BoundsLike | None,
    margin: float,
    constraints: Constraints | None = None,
    target: float | None = None,
) -> DesignConstraints:
    """The constraints of a design function's arguments."""
    margin = as_positive("margin", margin, zero=True)
    if margin >= 1 and design_problem.dt:
        raise InputError(
            f"margin is one minus the spectral radius in discrete time; expected below 1, not {margin}"
        )
    if target is None:
        target = -math.inf
    else:
        target = as_positive("target", target, zero=True, infinite=True)
    return DesignConstraints(
        as_box(bounds, design_problem.structure),
        margin,
        as_constraints(constraints, design_problem.structure),
        target,
    )


class LimitReport(NamedTuple):
    """How a design stands to one of its limits.

    Attributes
    ----------
    name : str
        "bounds", "margin", "max_input_energy" or "constraints[i]".
    value, limit : float
        For the bounds, the most by which an entry lies outside them (negative if all are inside), and 0.
    multiplier : float or ndarray
        How fast the cost would fall if the limit were loosened. For the bounds it is like the gain: positive
        at an upper bound, and negative at a lower one.
    active, met : bool
        Whether the design lies on the limit, and whether it keeps to it.
    """

    name: str
    value: float
    limit: float
    multiplier: float | Array
    active: bool
    met: bool


def reports(problem: GainProblem, limits: Limits, K: Array) -> tuple[LimitReport, ...]:
    """Each limit at a stabilizing gain."""
    found = []
    start = Objective(problem).start(K, finite=False)
    priced = start.cost < math.inf and not limits.violation(K)
    if priced:
        multipliers, entries = multipliers_at(start, limits)
    else:
        multipliers = [math.nan] * len(limits.costs)
        entries = None
    if (box := limits.box) is not None:
        down, up = box.room(K)
        outside = float(np.maximum(down, -up).max())
        on_bound = (box.low == K) | (box.high == K)
        found.append(
            LimitReport(
                "bounds",
                outside,
                0.0,
                on_bound * (0.0 if entries is None else entries),
                outside >= 0,
                outside <= 0,
            )
        )
    for limit, multiplier in zip(limits.costs, multipliers, strict=True):
        value = limit.evaluate(K).value
        sign = -1 if limit.name == "margin" else 1
        active = value >= limit.level - 1e-4 * limit.unit
        found.append(
            LimitReport(
                limit.name,
                sign * value,
                sign * limit.level,
                multiplier * active,
                active,
                not limit.excess(value),
            )
        )
    return tuple(found)
