"""What a design must meet besides its structure, and what it reports about that."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..checks import Array, as_positive
from ..costs.combined import combined
from ..costs.mapped import charted
from ..costs.peak.abscissa import growth_problem, growth_problem_of
from ..costs.problem import GainProblem
from ..errors import InputError, StabilizationError
from ..geometry.anchor import find_anchor
from ..geometry.design_problem import DesignProblem
from ..geometry.moments.gains import MomentSet, moment_stabilizers
from ..geometry.moments.problem import MomentProblem
from ..linalg.dense import norm
from ..optimizers.box import BoundsLike, Box, as_box
from ..optimizers.constraints import Constraints, as_limits
from ..optimizers.limits import Limit, Limits
from ..optimizers.objective import Objective
from ..optimizers.sqp.steps import multipliers_at
from ..systems.matrices import is_large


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
            (
                Limit("margin", largest_growth(design_problem.actual).evaluate, -self.margin),
                *self.constraints,
            ),
        )


def largest_growth(design_problem: DesignProblem) -> GainProblem:
    """The largest growth of the loops, stable or not."""
    if isinstance(design_problem, MomentProblem):
        return growth_problem_of(MomentSet(design_problem, design_problem.covariances(None)))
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
        as_limits(
            constraints,
            design_problem.structure,
            partial(_typical_gain, design_problem),
            partial(_reference_gains, design_problem),
        ),
        target,
    )


def _typical_gain(design_problem: DesignProblem) -> float:
    if any(is_large(plant.A) for plant in design_problem.given):
        return 1.0
    return norm(design_problem.gain_units)


def _reference_gains(design_problem: DesignProblem) -> Iterator[Array]:
    """A generic gain of the typical size, and for a function that needs one, a stabilizing gain."""
    structure = design_problem.structure
    generic = np.random.default_rng(0).standard_normal(structure.shape)
    yield structure.project(_typical_gain(design_problem) / norm(generic) * generic)
    if not any(is_large(plant.A) for plant in design_problem.given):
        with suppress(StabilizationError):
            if isinstance(design_problem, MomentProblem):
                yield moment_stabilizers[-1](design_problem)
            else:
                yield find_anchor(design_problem.balanced, structure)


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
    """

    name: str
    value: float | Array
    limit: float | Array
    multiplier: float | Array
    active: bool
    met: bool


def reports(problem: GainProblem, limits: Limits, K: Array) -> tuple[LimitReport, ...]:
    """Each limit at a stabilizing gain."""
    start = Objective(problem).start(K, finite=False)
    multipliers = None
    if start.cost < math.inf and not limits.violation(K):
        multipliers = multipliers_at(start, limits)

    found = []
    if limits.box is not None:
        found.append(_bounds_report(limits.box, K, None if multipliers is None else multipliers.of_bounds))
    for k, limit in enumerate(limits.costs):
        evaluation = limit.evaluate(K)
        of_sides = None if multipliers is None else multipliers.of_sides[k]
        value, level, multiplier, active = limit.standing(evaluation, of_sides)
        if limit.name == "margin":  # it is held as a limit on the poles' growth
            value = -value
            level = -level
        found.append(LimitReport(limit.name, value, level, multiplier, active, not limit.excess(evaluation)))
    return tuple(found)


def _bounds_report(box: Box, K: Array, multipliers: Array | None) -> LimitReport:
    down, up = box.room(K)
    outside = float(np.maximum(down, -up).max())
    touching = box.touches(K)
    active = outside >= 0 or bool(touching.flat[box.entries].any())
    priced = np.where(touching, 0.0 if multipliers is None else multipliers, 0.0)
    return LimitReport("bounds", outside, 0.0, priced, active, outside <= 0)
