"""A network's cost on some blocks of probes, as a function of the gain's row."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import cast

import numpy as np

from ...caching import RecentCache, lazy
from ...checks import Array, Sparse
from ...geometry.gram import Solver
from ...geometry.network.blocks import RowBlocks
from ...geometry.network.gains import NetworkSet, block_generator
from ...geometry.subspace import Subspace
from ...linalg.sparse.march import level_of
from ...parallel import each, is_serial, worker_count
from ...systems.network import NetworkLoop, not_for_networks
from ..evaluation import OUTSIDE, Evaluation
from .adjoint import Block, LoopCost, Marching, Spares
from .weights import NetworkCost

#: The share of the cost that a manifold's problem leaves out, so that it is smooth to rounding.
SMOOTH_TAIL = 1e-14


@dataclass(frozen=True, eq=False)
class Sampler:
    """It marches numbered blocks of probes, here or on workers, with the same results either way."""

    cost: NetworkCost
    entropy: int
    n_jobs: int | None = 1
    spares: Spares = field(default_factory=Spares)

    def blocks(
        self,
        loop: NetworkLoop,
        marching: Marching,
        numbers: Sequence[int],
        *,
        deadline: float = math.inf,
        colours: int | None = None,
        with_gradient: bool = True,
        leader: int | None = None,
    ) -> Iterator[Block | None]:
        """Each block's result, until one fails or the deadline has passed.

        `leader` is the number of the one that also gives the growth and the curvatures.
        """
        job = partial(_marched, self, marching, colours, with_gradient, leader)
        if len(numbers) == 1 or is_serial(self.n_jobs):
            return job(loop, deadline, numbers)
        # Workers have other clocks, and factor the loop themselves.
        task = partial(_on_worker, job, self.cost, loop.K, loop.shift, deadline - time.monotonic())
        shares = np.array_split(numbers, min(worker_count(self.n_jobs), len(numbers)))
        return (block for blocks in each(task, shares, self.n_jobs) for block in blocks)


def _marched(
    sampler: Sampler,
    marching: Marching,
    colours: int | None,
    with_gradient: bool,
    leader: int | None,
    loop: NetworkLoop,
    deadline: float,
    numbers: Sequence[int],
) -> Iterator[Block | None]:
    loop_cost = LoopCost(sampler.cost, loop, marching, sampler.spares)
    for number in numbers:
        random = block_generator(sampler.entropy, number)
        block = loop_cost.block(random, colours=colours, with_gradient=with_gradient, leads=number == leader)
        yield block
        if block is None or time.monotonic() > deadline:
            return


def _on_worker(
    job: "partial[Iterator[Block | None]]",
    cost: NetworkCost,
    K: Sparse,
    shift: float,
    seconds: float,
    numbers: Sequence[int],
) -> list[Block | None]:
    return list(job(NetworkLoop(cost.geometry.network, K, shift), time.monotonic() + seconds, numbers))


def _mean(arrays: Sequence[Array | None]) -> Array:
    """Of blocks that were marched with their gradients. Unlike NumPy's, it makes no stack of them."""
    return reduce(np.add, cast(Sequence[Array], arrays)) / len(arrays)


class SampledQuadratic(Evaluation):
    """The mean over some blocks. Its model of the Hessian is the metric, with a weight for each input."""

    def __init__(self, cost: NetworkCost, loop: NetworkLoop, blocks: Sequence[Block]) -> None:
        self._layout = cost.geometry.layout
        direct, self._direct_slope = cost.direct(loop.K)
        self.value = direct + float(np.mean([block.values.sum() for block in blocks]))
        self._blocks = blocks

    @lazy
    def marched(self) -> Sequence[Block]:
        """The blocks, with their gradients. The first is the leader."""
        return self._blocks

    @lazy
    def gradient(self) -> Array:
        return (self._direct_slope + _mean([block.gradient for block in self.marched]))[None]

    @lazy
    def _model(self) -> RowBlocks:
        first = self.marched[0]
        assert first.curvatures is not None
        moments = _mean([block.moments for block in self.marched])
        return RowBlocks(self._layout, moments, 2 * first.curvatures)

    @lazy
    def preconditioner(self) -> Solver:
        return self._model.solver()

    def model_solver(self, space: Subspace) -> Solver:
        return self.preconditioner if space.is_full else self._model.solver(space.free)

    def model_matrix(self, space: Subspace) -> Array:
        return np.array([self._model.times(unit) for unit in np.eye(space.dimension)])

    def hessian(self, V: Array) -> Array:
        raise not_for_networks("a Hessian")


class _OnDemand(SampledQuadratic):
    """A line search asks mostly for values, so the probes are marched again if the gradient is wanted."""

    def __init__(
        self,
        cost: NetworkCost,
        loop: NetworkLoop,
        blocks: Sequence[Block],
        again: Callable[[], Iterator[Block | None]],
    ) -> None:
        super().__init__(cost, loop, blocks)
        self._again = again

    @lazy
    def marched(self) -> Sequence[Block]:
        return [block for block in self._again() if block is not None]


class ManifoldCost:
    """The cost on a manifold's own probes, in double precision: a smooth and repeatable function."""

    def __init__(self, gains: NetworkSet, cost: NetworkCost) -> None:
        self._gains = gains
        self._sampler = Sampler(cost, gains.entropy)
        self._marching = Marching(np.float64, level_of(cost.geometry.network.rate), SMOOTH_TAIL)
        self._recent = RecentCache[Evaluation](3)

    def __call__(self, K: Array) -> Evaluation:
        return self._recent.get(K.tobytes(), lambda: self._evaluate(K))

    def _evaluate(self, K: Array) -> Evaluation:
        if not self._gains.admits(K):
            return OUTSIDE
        loop = self._gains.loop(K)
        numbers = self._gains.blocks
        march = partial(self._sampler.blocks, loop, self._marching, numbers)
        blocks = [block for block in march(with_gradient=False) if block is not None]
        if len(blocks) < len(numbers):
            return OUTSIDE
        return _OnDemand(self._sampler.cost, loop, blocks, partial(march, leader=numbers[0]))
