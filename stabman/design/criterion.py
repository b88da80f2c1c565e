"""What a front door knows of its cost beyond the search's needs: what Riccati equations say about it."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..search.guesses import Tradeoff, channel_tradeoff, cheap_starts, standard_guess
from ..search.task import Cost
from ..systems.forms import realization_of
from ..systems.plant import Plant


class Criterion(Cost):
    """A cost whose unconstrained version has a known optimum."""

    def optimum(self) -> Array | None:
        """The optimal gain, where nothing constrains it."""
        return None

    def lower_bound(self) -> float | None:
        """A cost that no controller can beat."""
        bounds = [self.plant_bound(index) for index in range(len(self.setting.given))]
        return (
            None if all(bound is None for bound in bounds) else self.total([bound or 0.0 for bound in bounds])
        )

    @abstractmethod
    def plant_bound(self, index: int) -> float | None:
        """The same for one of the plants."""

    def tradeoff(self) -> Tradeoff:
        """Regulator and estimator weights that resemble the cost on the first plant."""
        return channel_tradeoff(realization_of(self.setting.given[0]))

    def reported_plant(self, index: int) -> Plant:
        """The plant whose w and z `Design.closed_loop` has."""
        return self.setting.given[index]


@dataclass(frozen=True)
class RegulatorStarts:
    """The `Starts` of a criterion: its own regulator, zero, and random gains."""

    #: The share of `cheap_starts` that this cost can afford.
    share: float = 1.0

    def count(self, cost: Criterion) -> int:
        return max(int(self.share * cheap_starts(cost.setting)), 1)

    def optimum(self, cost: Criterion) -> Array | None:
        return cost.optimum()

    def guess(self, cost: Criterion, number: int, random: np.random.Generator) -> Array:
        return standard_guess(cost, cost.tradeoff, number, random)
