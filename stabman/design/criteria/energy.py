"""The LQR cost under a limit on the input energy, and what Riccati equations say about it."""

import math

import numpy as np
import scipy.optimize

from ...checks import Array
from ...linalg.dense import add_to_diagonal
from .regulation import Regulation

#: The fraction of the limit that is left unused, so that rounding cannot take a gain over it.
UNUSED = 1e-11
#: The decades that the multipliers cover, above the multiplier that weighs cost and energy alike.
DECADES = 14


class LimitedRegulation(Regulation):
    """The LQR cost where ``E sum |u|^2`` is at most `limit` on each plant."""

    def __init__(self, free: Regulation, limit: float) -> None:
        super().__init__(
            free.design_problem, free.weights, free.covariances, free.over, free.design_constraints
        )
        self.max_energy = limit
        self.readouts = free.readouts

    def optimum(self) -> Array | None:
        """The Riccati gain for ``R + multiplier I``, at the multiplier that meets the limit."""
        if super().optimum() is None:
            return None
        found = self.multiplier()
        return None if found is None else self.priced(found).optimum()

    def lower_bound(self) -> float | None:
        """The dual function's maximum, for state feedback without a structure."""
        bounds = []
        for index in range(len(self.weights)):
            ideal = LimitedRegulation(self.state_feedback(index), self.max_energy)
            price = ideal.multiplier() or 0.0
            if (bound := ideal.priced(price).lower_bound()) is not None:
                bounds.append(bound - price * self.max_energy)
        return max(bounds, default=None)

    def priced(self, price: float) -> Regulation:
        weights = [own._replace(R=add_to_diagonal(own.R, price)) for own in self.weights]
        return Regulation(self.design_problem, weights, self.covariances)

    def multiplier(self) -> float | None:
        """The smallest multiplier whose gain meets the limit; None if the Riccati equation fails first."""

        def excess(price: float) -> float:
            K = self.priced(price).optimum()
            return math.nan if K is None else self.energy.evaluate(K).value / self.max_energy - 1 + UNUSED

        K = self.priced(0.0).optimum()
        if K is None or (least := self.energy.evaluate(K).value) <= self.max_energy:
            return None if K is None else 0.0
        low = 0.0
        for high in self.problem.evaluate(K).value / least * 10.0 ** np.arange(-2, DECADES):
            over = excess(high)
            if math.isnan(over):
                return None
            if over <= 0:
                price = scipy.optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-13, disp=False)
                return next(p for p in (*price * (1 + np.logspace(-14, -2, 7)), high) if excess(p) <= UNUSED)
            low = high
        return None


def with_energy_limit(cost: Regulation, limit: float) -> Regulation:
    """The cost under this limit, which may be inf."""
    return LimitedRegulation(cost, limit) if limit < math.inf else cost
