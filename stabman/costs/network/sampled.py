"""A network's cost on some blocks of probes, as a function of the gain's row."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ...caching import RecentCache, lazy
from ...checks import Array, Sparse
from ...geometry.gram import Solver
from ...geometry.network.blocks import DAMPING, BlockLayout, RowBlocks
from ...geometry.network.gains import NetworkSet
from ...geometry.subspace import Subspace
from ...linalg.sparse.adi import level_of
from ...parallel import each, each_on_threads, has_threads, is_serial, worker_count
from ...systems.network import NetworkLoop, not_for_networks
from ...systems.probes import Draw
from ..evaluation import OUTSIDE, Evaluation
from .adjoint import AdiSettings, Block, LoopCost, Spares, Wanted
from .weights import NetworkCost

#: The fraction of the cost that a manifold's problem leaves out, so that it is smooth to rounding.
SMOOTH_TAIL = 1e-14
SUBSPACE_ITERATIONS = 2


class _Task(NamedTuple):
    draw: Draw
    wanted: Wanted
    tests_stability: bool


@dataclass(frozen=True, eq=False)
class Sampler:
    """Runs the ADI iteration on numbered blocks of probes.

    The results do not depend on the number of workers.
    """

    cost: NetworkCost
    entropy: int
    n_jobs: int | None = 1
    spares: Spares = field(default_factory=Spares)

    def blocks(
        self,
        loop: NetworkLoop,
        adi_settings: AdiSettings,
        draws: Sequence[Draw],
        wanted: Wanted,
        deadline: float = math.inf,
        tested: float = math.inf,
    ) -> Iterator[Block | None]:
        """Each block's results, until one fails or the deadline has passed.

        Only the first block gives a model, and only the first `tested` ones test stability.
        """
        others = Wanted.METRIC if wanted is Wanted.MODEL else wanted
        tasks = [_Task(draw, others if k else wanted, k < tested) for k, draw in enumerate(draws)]
        results_of = partial(_block_results, self, adi_settings, loop, deadline)
        if is_serial(self.n_jobs):
            return results_of(tasks)
        if len(tasks) <= 1:
            return results_of(tasks, has_helper=has_threads())
        if has_threads():
            loop.scheme(adi_settings.precision)  # the threads share it, with its factors
            blocks = each_on_threads(lambda task: next(results_of([task])), tasks, self.n_jobs)
            return _until_failed_or_late(blocks, deadline)
        # Other processes have other clocks, and factor the loop themselves.
        job = partial(_on_worker, self, adi_settings, loop.K, loop.shift, deadline - time.monotonic())
        ends = np.linspace(0, len(tasks), min(worker_count(self.n_jobs), len(tasks)) + 1).astype(int)
        parts = [tasks[first:last] for first, last in itertools.pairwise(ends)]
        return (block for blocks in each(job, parts, self.n_jobs) for block in blocks)

    def summed(
        self, loop: NetworkLoop, adi_settings: AdiSettings, draws: Sequence[Draw], wanted: Wanted
    ) -> Block | None:
        """The weighted sum of a sample's blocks; None if one fails, or the sum passes the ceiling."""
        total = None
        for draw, block in zip(draws, self.blocks(loop, adi_settings, draws, wanted), strict=False):
            if block is None:
                return None
            total = _added(total, draw.weight, block)
            if total.values.sum() > adi_settings.ceiling:
                return None
        return total

    def dominant_sources(self, loop: NetworkLoop, adi_settings: AdiSettings, number: int) -> Array | None:
        """Orthonormal combinations of the sources that cost most, by subspace iteration, as in Hutch++."""
        draw = Draw(number, colours=1)
        for _ in range(SUBSPACE_ITERATIONS):
            (block,) = self.blocks(loop, adi_settings._replace(ceiling=math.inf), [draw], Wanted.RESPONSE)
            if block is None or block.response is None:
                return None
            basis = np.ascontiguousarray(np.linalg.qr(block.response.astype(float))[0])
            draw = Draw(number, dominant=basis, is_dominant=True)
        return draw.dominant


def _added(total: Block | None, weight: float, block: Block) -> Block:
    """Add a weighted block to a running sum, which keeps the first block's model and the longest block's
    levels.
    """
    parts = {}
    for name in "values", "gradient", "moments":
        if (own := getattr(block, name)) is not None:
            own = own if weight == 1 else weight * own
            parts[name] = own if total is None else own + getattr(total, name)
    return (total or block)._replace(levels=max(block.levels, (total or block).levels, key=len), **parts)


def _block_results(
    sampler: Sampler,
    adi_settings: AdiSettings,
    loop: NetworkLoop,
    deadline: float,
    tasks: Sequence[_Task],
    *,
    has_helper: bool = False,
) -> Iterator[Block | None]:
    cost = LoopCost(sampler.cost, loop, adi_settings, sampler.spares, has_helper=has_helper)
    blocks = (
        cost.block(sampler.entropy, draw, wanted, tests_stability=tests) for draw, wanted, tests in tasks
    )
    return _until_failed_or_late(blocks, deadline)


def _until_failed_or_late(blocks: Iterator[Block | None], deadline: float) -> Iterator[Block | None]:
    for block in blocks:
        yield block
        if block is None or time.monotonic() > deadline:
            return


def _on_worker(
    sampler: Sampler,
    adi_settings: AdiSettings,
    K: Sparse,
    shift: float,
    seconds: float,
    tasks: Sequence[_Task],
) -> list[Block | None]:
    loop = NetworkLoop(sampler.cost.geometry.network, K, shift)
    return list(_block_results(sampler, adi_settings, loop, time.monotonic() + seconds, tasks))


class Slopes(NamedTuple):
    """A cost's gradient, and the two factors of the model of its Hessian: see `Block`."""

    gradient: Array
    moments: Array
    curvatures: Array


def slopes_of(cost: NetworkCost, K: Sparse, block: Block | None) -> Slopes:
    """The slopes of a sample whose model was wanted."""
    assert block is not None and block.moments is not None and block.curvatures is not None
    return Slopes(cost.direct(K)[1] + cast(Array, block.gradient), block.moments, block.curvatures)


class SampledQuadratic(Evaluation):
    """A cost on a sample. Its model of the Hessian is the metric, with a weight for each input."""

    def __init__(self, layout: BlockLayout, value: float, find_slopes: Callable[[], Slopes]) -> None:
        self.layout = layout
        self.value = value
        self.damping = DAMPING
        self._find_slopes = find_slopes

    @lazy
    def slopes(self) -> Slopes:
        """The gradient and the model. A line search may never ask for them."""
        return self._find_slopes()

    @lazy
    def gradient(self) -> Array:
        return self.slopes.gradient[None]

    @lazy
    def _model(self) -> RowBlocks:
        return RowBlocks(self.layout, self.slopes.moments, 2 * self.slopes.curvatures, self.damping)

    @lazy
    def preconditioner(self) -> Solver:
        return self._model.solver()

    def model_solver(self, space: Subspace) -> Solver:
        return self.preconditioner if space.is_full else self._model.solver(space.free)

    def model_matrix(self, space: Subspace) -> Array:
        return np.array([self._model.times(unit) for unit in np.eye(space.dimension)])

    def hessian(self, V: Array) -> Array:
        raise not_for_networks("a Hessian")


class ManifoldCost:
    """The cost on a manifold's own probes, in double precision: a smooth and repeatable function."""

    def __init__(self, gains: NetworkSet, cost: NetworkCost) -> None:
        self._gains = gains
        self._sampler = Sampler(cost, gains.entropy)
        self._adi_settings = AdiSettings(np.float64, level_of(cost.geometry.network.rate), SMOOTH_TAIL)
        self._recent = RecentCache[Evaluation](3)

    def __call__(self, K: Array) -> Evaluation:
        return self._recent.get(K.tobytes(), lambda: self._evaluate(K))

    def _evaluate(self, K: Array) -> Evaluation:
        if not self._gains.admits(K):
            return OUTSIDE
        loop = self._gains.loop(K)
        cost = self._sampler.cost
        draws = [Draw(number, 1 / len(self._gains.blocks)) for number in self._gains.blocks]
        summed = partial(self._sampler.summed, loop, self._adi_settings, draws)
        if (block := summed(Wanted.VALUE)) is None:
            return OUTSIDE
        value = cost.direct(loop.K)[0] + float(block.values.sum())
        return SampledQuadratic(
            cost.geometry.layout, value, lambda: slopes_of(cost, loop.K, summed(Wanted.MODEL))
        )
