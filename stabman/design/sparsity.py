"""Find the structure too: remove links from the centralized gain, the cheapest to lose first."""

import time
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..checks import Array, Seed
from ..costs.quadratic import Quadratic
from ..errors import InputError
from ..geometry.gram import gram_solver
from ..geometry.structure import Structure
from ..linalg.dense import cholesky_solver
from ..optimizers.result import Interrupted
from .blocks import as_block_labels
from .options import Options, as_options
from .progress import Progress
from .regulation import Regulation
from .result import Design
from .search import search
from .setting import as_setting
from .trail import Trail

#: The share of the remaining links that one step removes.
STEP = 0.25
#: When no link can go without losing stability, this many are tried with a search for a stabilizing gain.
RESCUES = 5


def sparsity_path(
    plant: Any,
    Q: Any,
    R: Any,
    *,
    covariance: Any = None,
    blocks: Any = None,
    N: Any = None,
    seed: Seed = 0,
    max_time: float | None = None,
    progress: bool = False,
) -> list[Design]:
    """LQR designs from the centralized gain to the sparsest stabilizing one found, their costs rising.

    Each step removes about a quarter of the links: those whose loss a quadratic model of the cost says
    the others can best make up for. The gain is then optimized on its new pattern.

    Parameters
    ----------
    blocks : optional
        Links that go together: ``(row_sizes, column_sizes)`` for a grid of blocks, the same as one
        ``(rows, columns)`` pair for each subsystem, or an integer array like the gain, with one label for
        each block. By default each entry is a link.
    max_time : float, optional
        Seconds, after which the path so far is returned. On Ctrl-C it is the interrupt's `design`.
    """
    options = as_options(None, None, None, seed, max_time, None, False, None)
    goal = Regulation.checked(as_setting(plant, None, 0, False), Q, R, N, covariance)
    if len(goal.setting.given) > 1:
        raise InputError("sparsity_path takes one plant, not a list")
    labels = as_block_labels(blocks, goal.setting.structure.shape)
    path: list[Design] = []
    kept = np.ones(labels.max() + 1, bool)
    try:
        with Progress("sparsity path", len(kept), bool(progress), unit="link") as bar:
            path.append(search(goal, options))
            while kept.any() and time.monotonic() < options.deadline:
                if (found := _pruned(path[-1], labels, kept, options)) is None:
                    break
                sparser, start = found
                path.append(search(_on(goal, sparser[labels]), replace(options, initial=start)))
                bar.advance(path[0].cost, int(kept.sum() - sparser.sum()))
                kept = sparser
            return _rising(path, options)
    except KeyboardInterrupt:
        raise Interrupted(design=path) from None


def _on(goal: Regulation, mask: Array) -> Any:
    return goal.in_setting(goal.setting.with_structure(Structure.from_mask(mask)))


def _pruned(design: Design, labels: Array, kept: Array, options: Options) -> tuple[Array, Array] | None:
    """The links of the next design, and a stabilizing gain that has only those."""
    goal: Any = design._goal.in_setting(design._goal.setting)
    K, cost = design.gain, goal.problem._evaluate(design.gain)
    losses = _losses(cost, K, labels, kept)
    order = np.flatnonzero(kept)[np.argsort(losses[kept], kind="stable")]

    def without(links: Array) -> tuple[Array, Array]:
        """The gain on the other links whose input is closest, in mean square, to K's."""
        sparser, W = kept.copy(), cost.model[1]
        sparser[links] = False
        space = Structure.from_mask(sparser[labels])._space
        refitted = space.matrix(gram_solver(space, W)(space.coordinates(K @ W)))
        return sparser, min(
            refitted, K * sparser[labels], key=lambda gain: goal.problem._evaluate(gain).value
        )

    count = _step(len(order), len(K))
    batches = [order[: count >> k] for k in range(count.bit_length() - 1)] + list(order[:, None])
    for links in batches:
        if goal.admits((found := without(links))[1]):
            return found
    for links in order[:RESCUES, None]:
        sparser, start = without(links)
        trail = Trail(options.random(0), options.began, options.deadline, None)
        if (
            sparser.any()
            and (start := _on(goal, sparser[labels]).stabilized(start, trail, alone=True)) is not None
        ):
            return sparser, start
    return None


def _step(links: int, inputs: int) -> int:
    """How many links go. Near the end the path stops at each whole number of links for an input."""
    count = max(int(STEP * links), 1)
    return min(count, (links - 1) % inputs + 1) if links <= 6 * inputs else count


def _losses(cost: Quadratic, K: Array, labels: Array, kept: Array) -> Array:
    """The model's rise when a link goes and the rest of its rows adapt (the optimal brain surgeon of Hassibi and Stork)."""
    (left, W), losses = cost.model, np.zeros(len(kept))
    for gains, row, weight in zip(K, labels, left.diagonal(), strict=True):
        if not len(J := np.flatnonzero(kept[row])):
            continue
        inverse, own = cholesky_solver(W[np.ix_(J, J)])(np.eye(len(J))), row[J]
        if len(np.unique(own)) == len(J):
            losses[own] += weight * gains[J] ** 2 / inverse.diagonal()
            continue
        for label in np.unique(own):
            k = gains[J][part := own == label]
            losses[label] += weight * k @ cholesky_solver(inverse[np.ix_(part, part)])(k)
    return losses


def _rising(path: list[Design], options: Options) -> list[Design]:
    """A design that a sparser one beats has stuck in a poor minimum, and starts again from that one."""
    for k in reversed(range(len(path) - 1)):
        if path[k].cost > path[k + 1].cost * (1 + 1e-10):
            path[k] = search(path[k]._goal, replace(options, initial=path[k + 1].gain))
    for denser, sparser in pairwise(path):
        sparser.__dict__["cost"] = max(sparser.cost, denser.cost)  # they now differ by rounding at most
    return path
