"""The usual `Method`: stabilize a guess, descend from it, and verify where that ends."""

from dataclasses import dataclass
from typing import Generic

from ..checks import Array
from ..optimizers.base import Optimizer
from ..optimizers.bfgs import BFGS
from ..optimizers.qrnpo import QRNPO
from ..optimizers.result import Status
from .homotopy import Stabilizer
from .infima import verify
from .task import C, Cost, Together
from .trajectory import Trajectory

#: The stationarity at which a smooth design has converged: its cost is then right to about 12 digits.
SMOOTH_TOLERANCE = 1e-6
#: The stationarity that ranks a start.
RANKING_TOLERANCE = 1e-3
#: Up to this many states one more digit comes almost free.
SMALL = 20


def admits_with_margin(cost: Cost, K: Array) -> bool:
    """Whether K may be a start of our own making: `verify` lets a run keep its start's thin margin."""
    return cost.admits(K) and cost.setting.margin(K) >= Stabilizer(cost.setting).thin


def stabilized(cost: Cost, K: Array, trajectory: Trajectory, *, alone: bool) -> Array | None:
    """K if an optimizer can start from it, else a gain grown from it, or None."""
    if cost.admits(K) if alone else admits_with_margin(cost, K):
        return K
    found = Stabilizer(cost.setting).run(K, aside := trajectory.aside())
    trajectory.stop_with(aside)
    return aside.gain if found and cost.admits(aside.gain) else None


@dataclass(frozen=True)
class LocalDescent(Generic[C]):
    """BFGS, and Newton steps if that does not get there."""

    #: The most iterations for each of several starts, and for the best.
    ranking: int = 200
    converging: int = 5000

    def explore(
        self, cost: C, K: Array, trajectory: Trajectory, optimizer: Optimizer | None, *, alone: bool
    ) -> None:
        """See `Method`."""
        if (start := stabilized(cost, K, trajectory, alone=alone)) is None:
            return
        if optimizer is not None:
            trajectory.run(optimizer, cost.problem, start)
        else:
            (self.converge if alone else self.rank)(cost, start, trajectory)
        verify(cost, trajectory)

    def refine(self, cost: C, ranked: list[Trajectory], together: Together) -> None:
        """See `Method`."""
        self.converge(cost, ranked[0].gain, ranked[0])
        verify(cost, ranked[0])

    def rank(self, cost: C, K: Array, trajectory: Trajectory) -> None:
        """Descend far enough to rank this start."""
        trajectory.run(BFGS(tolerance=RANKING_TOLERANCE, max_iterations=self.ranking), cost.problem, K)

    def converge(self, cost: C, K: Array, trajectory: Trajectory) -> None:
        """Descend to the end."""
        problem, tolerance = cost.problem, SMOOTH_TOLERANCE / (10 if cost.setting.states <= SMALL else 1)
        trajectory.run(BFGS(tolerance=tolerance, max_iterations=self.converging), problem, K)
        if not problem.smooth or trajectory.stopped:
            return
        if (trajectory.history[-1].stationarity or 0) > SMOOTH_TOLERANCE:
            trajectory.run(
                QRNPO("euclidean", tolerance=SMOOTH_TOLERANCE, max_iterations=30), problem, trajectory.gain
            )
        else:
            trajectory.status = Status.CONVERGED
