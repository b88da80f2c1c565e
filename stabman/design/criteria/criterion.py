"""What an entry point knows of its cost beyond the search's needs: what Riccati equations say about it."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from operator import methodcaller

from ...checks import Array
from ...costs.evaluation import Evaluation
from ...search.candidate import Guess
from ...search.local.descent import local_solver
from ...search.starts.regulators import LQGWeights, channel_weights
from ...search.starts.schedule import usual_guesses
from ...search.task import Cost, Task
from ...systems.forms import realization_of

#: The largest bound on its rounding error, as a fraction of itself, with which a number is reported.
MAX_ROUNDING = 5e-5


def has_digits(evaluation: Evaluation, scale: float = 0.0) -> bool:
    """Whether a value is finite, and survives rounding. One below `scale` is judged beside that."""
    return evaluation.value < math.inf and evaluation.rounding <= MAX_ROUNDING * max(
        abs(evaluation.value), scale
    )


class Criterion(Cost):
    """A cost whose unconstrained version has a known optimum."""

    def has_digits(self, K: Array) -> bool:
        return self.limits_have_digits(K) and super().has_digits(K)

    def limits_have_digits(self, K: Array) -> bool:
        """Whether the value of each limit survives rounding. One that is infinite is plainly broken."""
        evaluations = (limit.evaluate(K) for limit in self.limits.costs)
        return all(each.value == math.inf or has_digits(each) for each in evaluations)

    def lower_bound(self) -> float | None:
        bounds = [self.plant_bound(index) for index in range(len(self.design_problem.given))]
        if all(bound is None for bound in bounds):
            return None
        return self.total([bound or 0.0 for bound in bounds])

    @abstractmethod
    def plant_bound(self, index: int) -> float | None:
        """A cost that no controller can beat on one of the plants."""

    def regulator_weights(self) -> LQGWeights:
        """Regulator and estimator weights that resemble the cost on the first plant."""
        return channel_weights(realization_of(self.design_problem.given[0]))

    def guesses(self) -> Iterator[Guess]:
        """The starts of the search. With a target the mildest comes first, as it may be good enough."""
        return usual_guesses(self, self.regulator_weights, self.design_constraints.has_target)


def design_task(criterion: Criterion) -> Task[Criterion]:
    """The search for a criterion."""
    return Task(criterion, methodcaller("guesses"), local_solver)
