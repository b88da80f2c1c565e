"""What a design must meet besides its structure."""

import math
from dataclasses import dataclass

from ..costs.combined import combined
from ..costs.mapped import charted
from ..costs.peak.abscissa import growth_problem_of
from ..costs.problem import GainProblem
from ..geometry.design_problem import DesignProblem
from ..optimizers.box import Box
from ..optimizers.limits import Limit, Limits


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

    @property
    def has_target(self) -> bool:
        """Whether the search may end at a cost that is low enough."""
        return self.target > -math.inf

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
    return charted(design_problem, combined(list(map(growth_problem_of, design_problem.balanced_sets()))))
