"""What a gain must meet besides stability: bounds on its entries, and limits on other costs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..checks import Array
from ..costs.evaluation import Evaluation
from ..geometry.sets import GainSet
from ..linalg.dense import norm
from .box import Box

#: The relative tolerance to which a limit counts as met.
SLACK = 1e-6
#: An optimizer aims inside a limit by this fraction of it, so that rounding seldom leaves it outside.
INSET = 1e-9
#: A limit is reported as active if the value is within this fraction of it.
ACTIVE = 1e-4


class Side(NamedTuple):
    """A function that an optimizer keeps at or under its aim, and the unit of a distance from that."""

    evaluation: Evaluation
    aim: float
    unit: float


class Standing(NamedTuple):
    """What a user is told of a limit at a gain."""

    value: float | Array
    level: float | Array
    multiplier: float | Array
    active: bool


class Limit:
    """A cost that must stay at or under a level.

    `gains` are those at which it is finite, if it has a plant.
    """

    #: Whether its units depend on the gain, so that a run must keep asking for `near`.
    adapts = False

    def __init__(
        self,
        name: str,
        evaluate: Callable[[Array], Evaluation],
        level: float,
        gains: GainSet | None = None,
        slack: float = SLACK,
    ) -> None:
        self.name = name
        self.evaluate = evaluate
        self.gains = gains
        self._level = level
        self._unit = abs(level) or 1.0
        self._aim = level - INSET * self._unit
        self._tolerated = level + slack * abs(level)

    def near(self, K: Array) -> "Limit":
        """The limit in units that suit the gains around K. It is this very object if its own do."""
        return self

    def sides(self, evaluation: Evaluation) -> list[Side]:
        """The functions that the limit bounds. Every gain has the same ones."""
        return [Side(branch, self._aim, self._unit) for branch in evaluation.branches()]

    def distance(self, evaluation: Evaluation) -> float:
        """How far the worst side is above its aim, in its unit."""
        return (evaluation.value - self._aim) / self._unit

    def overrun(self, evaluation: Evaluation) -> float:
        """By what fraction the limit is broken; 0 if it is met. This does not depend on `near`."""
        if evaluation.value <= self._tolerated:
            return 0.0
        return (evaluation.value - self._level) / self._unit

    def multiplier(self, evaluation: Evaluation, of_sides: Array) -> float | Array:
        """How fast the cost falls as the limit rises, given the multiplier of each side."""
        return float(of_sides.sum())

    def standing(self, evaluation: Evaluation, of_sides: Array | None) -> Standing:
        """The `Standing` of the limit at a gain.

        The multipliers of the sides are None where they are not known.
        """
        active = evaluation.value >= self._level - ACTIVE * self._unit
        if not active:
            multiplier: float | Array = 0.0
        else:
            multiplier = float("nan") if of_sides is None else self.multiplier(evaluation, of_sides)
        return Standing(evaluation.value, self._level, multiplier, active)


@dataclass(frozen=True, eq=False)
class Limits:
    """The bounds and the other limits of a design. The object is false if there are none."""

    box: Box | None = None
    costs: tuple[Limit, ...] = ()

    def __bool__(self) -> bool:
        return self.box is not None or bool(self.costs)

    def near(self, K: Array) -> "Limits":
        """The limits in units that suit the gains around K.

        This very object is returned if no unit changes.
        """
        costs = tuple(limit.near(K) for limit in self.costs)
        return self if costs == self.costs else Limits(self.box, costs)

    def violation(self, K: Array) -> float:
        """The largest fraction by which K breaks any; 0 if it meets them all."""
        fractions = [limit.overrun(limit.evaluate(K)) for limit in self.costs]
        if self.box is not None and not self.box.contains(K):
            inside = self.box.clip(K)
            fractions.append(norm(K - inside) / (norm(inside) or 1.0))
        return max(fractions, default=0.0)
