"""One step of the sparsity path: which links go, and which come back in exchange for others.

Patterns are compared by short descents. Only the one that wins gets a full design.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ...checks import Array
from ...costs.quadratic.trace import Quadratic
from ...errors import NotStabilizingError
from ...geometry.gram import gram_solver
from ...geometry.structure import Structure, space_of
from ...optimizers.base import begin, proceed
from ...optimizers.objective import EvaluatedPoint
from ...optimizers.result import Iteration, Status
from ...optimizers.smooth.bfgs import BFGS
from ...search.candidate import Candidate
from ...search.options import Options
from ...search.stability.homotopy import Stabilizer
from ...search.supervisor import Supervisor
from ..criteria.regulation import Regulation
from .saliency import losses, promises

#: When no link can go without losing stability, this number of links is tried with a search for a stabilizing
#: gain.
RESCUES = 5
#: The number of links for each input below which the path takes finer steps, and tries exchanges.
FEW = 3
#: The number of exchanges tried at each such step.
EXCHANGES = 3
#: With more states than this the exchanges take too long.
EXCHANGES_UP_TO = 120
#: An exchange must lower the cost by this fraction.
IMPROVEMENT = 1e-5
#: The stationarity at which a short descent ends. Three times as much already misranks the links.
RANKING = 3e-3
#: A descent is given up if it would lose even with this multiple of the gain that its model promises.
HOPE = 10


class Trial(NamedTuple):
    """The links that are kept, the cost on their pattern, and a stabilizing gain with its evaluation."""

    kept: Array
    cost: Regulation
    gain: Array
    evaluation: Quadratic


@dataclass(frozen=True)
class Pruning:
    """The steps of a path.

    The cost `full` has no structure, and `labels` gives the link of each entry of the gain.
    """

    full: Regulation
    labels: Array
    options: Options

    def step(self, denser: Trial, count: int) -> Trial | None:
        """A pattern with `count` links less, or as many less as stability allows. None if no link can go."""
        if (pruned := self._pruned(denser, count)) is None:
            return None
        is_cheap = self.full.design_problem.states <= EXCHANGES_UP_TO
        if is_cheap and 0 < pruned[0].sum() <= FEW * len(self.labels):
            return self._exchanged(self._descended(*pruned))
        return _trial(*pruned)

    def _pruned(self, denser: Trial, count: int) -> tuple[Array, Regulation, EvaluatedPoint] | None:
        """The links that are left, their cost, and a stabilizing start."""
        kept = denser.kept
        link_losses = losses(denser.evaluation, denser.gain, self.labels, kept)
        order = np.flatnonzero(kept)[np.argsort(link_losses[kept], kind="stable")]
        for links in [order[: count >> k] for k in range(count.bit_length() - 1)] + list(order[:, None]):
            sparser, cost, gains = self._without(denser, links)
            if (start := self._cheapest(cost, gains)) is not None:
                return sparser, cost, start
        for links in order[:RESCUES, None]:
            sparser, cost, (refitted, _) = self._without(denser, links)
            if not sparser.any():
                break
            candidate = Candidate(0, "pruned", self.options.random(0))
            supervisor = Supervisor(self.options.began, self.options.deadline)
            rescued = Stabilizer(cost.design_problem).run(candidate, refitted, supervisor)
            if rescued.shortfall is None and (start := self._cheapest(cost, [rescued.gain])) is not None:
                return sparser, cost, start
        return None

    def _without(self, denser: Trial, links: Array) -> tuple[Array, Regulation, list[Array]]:
        """The other links, their cost, and two gains on them: refitted in mean square, and merely cut."""
        sparser = denser.kept.copy()
        sparser[links] = False
        cost = self._cost_on(sparser)
        space = space_of(cost.design_problem.structure)
        W = denser.evaluation.model[1]
        refitted = space.matrix(gram_solver(space, W)(space.coordinates(denser.gain @ W)))
        return sparser, cost, [refitted, denser.gain * sparser[self.labels]]

    def _cost_on(self, kept: Array) -> Regulation:
        return self.full.on(self.full.design_problem.with_structure(Structure.from_mask(kept[self.labels])))

    def _cheapest(self, cost: Regulation, gains: list[Array]) -> EvaluatedPoint | None:
        """The start that costs least; None if no gain is stabilizing."""
        problem = cost.quick_problem()
        starts = []
        for K in gains:
            with suppress(NotStabilizingError):
                starts.append(begin(BFGS(), problem, K, self.options.deadline))
        return min(starts, key=lambda start: start.cost, default=None)

    def _descended(
        self, kept: Array, cost: Regulation, start: EvaluatedPoint, rival: float = math.inf
    ) -> Trial:
        """A short descent, which ends early if it plainly cannot reach the cost `rival`."""

        def until_hopeless(record: Iteration) -> Status | None:
            promised = (record.stationarity or 0.0) ** 2 / 2
            return Status.STALLED if record.cost * (1 - HOPE * promised) > rival else None

        run = proceed(BFGS(tolerance=RANKING), start, until_hopeless, self.options.random(0))
        if run.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return _trial(kept, cost, run.last)

    def _exchanged(self, best: Trial) -> Trial:
        """Bring back the links that promise most and prune as many again, while that lowers the cost.

        A link can be redundant among many and essential among few, so pruning alone loses good ones.
        """
        count = max(int(best.kept.sum()) // 6, 1)
        for _ in range(EXCHANGES):
            if (better := self._exchange(best, count)) is not None:
                best = better
            elif not (count := count // 3):
                break
        return best

    def _exchange(self, best: Trial, count: int) -> Trial | None:
        """A cheaper pattern that differs in at most `count` links; None if this exchange finds none."""
        absent = np.flatnonzero(~best.kept)
        link_promises = promises(best.evaluation, self.labels, best.kept)
        returning = absent[np.argsort(-link_promises[absent], kind="stable")[:count]]
        wider = best.kept.copy()
        wider[returning] = True
        cost = self._cost_on(wider)
        if (start := self._cheapest(cost, [best.gain])) is None:
            return None
        pruned = self._pruned(self._descended(wider, cost, start), len(returning))
        if pruned is None or pruned[0].sum() != best.kept.sum() or np.array_equal(pruned[0], best.kept):
            return None
        rival = best.evaluation.value * (1 - IMPROVEMENT)
        trial = self._descended(*pruned, rival)
        return trial if trial.evaluation.value < rival else None


def _trial(kept: Array, cost: Regulation, iterate: EvaluatedPoint) -> Trial:
    return Trial(kept, cost, iterate.point, cast(Quadratic, iterate.evaluation))
