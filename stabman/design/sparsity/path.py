"""Find the structure too: remove links from the centralized gain, the cheapest to lose first."""

import time
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from ...checks import Array, MatrixLike, Seed
from ...costs.quadratic.trace import Quadratic
from ...errors import InputError
from ...geometry.design_problem import as_design_problem
from ...geometry.gram import gram_solver
from ...geometry.structure import Structure, space_of
from ...optimizers.result import Interrupted
from ...search.candidate import Candidate
from ...search.multistart import multistart
from ...search.options import Options, as_options
from ...search.progress import Progress
from ...search.stability.homotopy import Stabilizer
from ...search.supervisor import Supervisor
from ...systems.plant import PlantLike
from ..backends.dense import DenseBackend
from ..criteria.criterion import design_task
from ..criteria.regulation import Regulation
from ..result import Design, delivered
from .blocks import Blocks, as_block_labels
from .saliency import losses, promises

#: The share of the remaining links that one step removes.
STEP = 0.25
#: When no link can go without losing stability, this many are tried with a search for a stabilizing gain.
RESCUES = 5
#: Up to this many links for each input, the path goes in finer steps and tries this many exchanges at each.
FEW = 3
EXCHANGES = 3
#: With more states than this the exchanges take too long.
EXCHANGES_UP_TO = 120


def sparsity_path(
    plant: PlantLike,
    Q: MatrixLike,
    R: MatrixLike,
    *,
    covariance: MatrixLike | None = None,
    blocks: Blocks | None = None,
    N: MatrixLike | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    progress: bool = False,
) -> list[Design]:
    """LQR designs from the centralized gain to the sparsest stabilizing one found, their costs rising.

    Each step removes about a quarter of the links: those whose loss a quadratic model of the cost says
    the others can best make up for. The gain is then optimized on its new pattern. Once few links are
    left, promising ones are brought back in exchange for others.

    Parameters
    ----------
    blocks : optional
        Links that go together: ``(row_sizes, column_sizes)`` for a grid of blocks, the same as one
        ``(rows, columns)`` pair for each subsystem, or an integer array like the gain, with one label for
        each block. By default each entry is a link.
    max_time : float, optional
        Seconds, after which the path so far is returned. On Ctrl-C it is the interrupt's `design`.

    Examples
    --------
    >>> path = stabman.sparsity_path(stabman.models.mass_spring(2), np.eye(4), np.eye(2))
    >>> path[0].cost < path[-1].cost
    True
    """
    options = as_options(None, None, None, seed, max_time, None, False, None)
    criterion = Regulation.checked(as_design_problem(plant, None, 0, False), Q, R, N, covariance)
    if len(criterion.design_problem.given) > 1:
        raise InputError("sparsity_path takes one plant, not a list")
    labels = as_block_labels(blocks, criterion.design_problem.structure.shape)
    path: list[Design] = []
    kept = np.ones(labels.max() + 1, bool)
    try:
        with Progress("sparsity path", len(kept), bool(progress), unit="link") as bar:
            path.append(_designed(criterion, None, options))
            while kept.any() and time.monotonic() < options.deadline:
                count = _step(int(kept.sum()), len(labels))
                if (found := _pruned(criterion, path[-1], labels, kept, count, options)) is None:
                    break
                design, sparser = _exchanged(criterion, *found, labels, options)
                path.append(design)
                bar.advance(path[0].cost, int(kept.sum() - sparser.sum()))
                kept = sparser
            return _rising(criterion, path, options)
    except KeyboardInterrupt:
        raise Interrupted(design=path) from None


def _on(cost: Regulation, mask: Array) -> Regulation:
    """The same cost on another pattern."""
    return cost.on(cost.design_problem.with_structure(Structure.from_mask(mask)))


def _designed(cost: Regulation, start: Array | None, options: Options) -> Design:
    return delivered(DenseBackend(), cost, multistart(design_task(cost), replace(options, initial=start)))


def _pruned(
    full: Regulation, design: Design, labels: Array, kept: Array, count: int, options: Options
) -> tuple[Design, Array] | None:
    """The design with `count` links less, or as many less as stability allows, and its links."""
    criterion = _on(full, kept[labels])
    K = design.gain
    cost = cast(Quadratic, criterion.problem.evaluate(K))
    order = np.flatnonzero(kept)[np.argsort(losses(cost, K, labels, kept)[kept], kind="stable")]

    def without(links: Array) -> tuple[Array, Array]:
        """The other links, and the gain on them whose input is closest, in mean square, to K's."""
        sparser = kept.copy()
        W = cost.model[1]
        sparser[links] = False
        space = space_of(Structure.from_mask(sparser[labels]))
        refitted = space.matrix(gram_solver(space, W)(space.coordinates(K @ W)))
        return sparser, min(
            refitted, K * sparser[labels], key=lambda gain: criterion.problem.evaluate(gain).value
        )

    for links in [order[: count >> k] for k in range(count.bit_length() - 1)] + list(order[:, None]):
        sparser, start = without(links)
        if criterion.admits(start):
            return _designed(_on(full, sparser[labels]), start, options), sparser
    for links in order[:RESCUES, None]:
        sparser, start = without(links)
        if not sparser.any():
            break
        pruned = _on(full, sparser[labels])
        supervisor = Supervisor(options.began, options.deadline)
        rescued = Stabilizer(pruned.design_problem).run(
            Candidate(0, "pruned", options.random(0)), start, supervisor
        )
        if rescued.shortfall is None and pruned.admits(rescued.gain):
            return _designed(pruned, rescued.gain, options), sparser
    return None


def _exchanged(
    full: Regulation, design: Design, kept: Array, labels: Array, options: Options
) -> tuple[Design, Array]:
    """Bring back the links that promise most and prune as many again, while that lowers the cost.

    A link can be redundant among many and essential among few, so pruning alone loses good ones.
    """
    links = int(kept.sum())
    count = max(links // 6, 1)
    cheap = 0 < links <= FEW * len(labels) and full.design_problem.states <= EXCHANGES_UP_TO
    for _ in range(EXCHANGES if cheap else 0):
        cost = cast(Quadratic, _on(full, kept[labels]).problem.evaluate(design.gain))
        wider = kept.copy()
        absent = np.flatnonzero(~kept)
        wider[absent[np.argsort(-promises(cost, labels, kept)[absent], kind="stable")[:count]]] = True
        grown = _designed(_on(full, wider[labels]), design.gain, options)
        found = _pruned(full, grown, labels, wider, int(wider.sum()) - links, options)
        if found is None or found[1].sum() != links or not found[0].cost < design.cost * (1 - 1e-5):
            count = count // 3
            if not count:
                break
        else:
            design, kept = found
    return design, kept


def _step(links: int, inputs: int) -> int:
    """How many links go. Near the end the path stops at each whole number of links for an input."""
    count = max(int(STEP * links), 1)
    return min(count, (links - 1) % inputs + 1) if links <= FEW * inputs else count


def _rising(full: Regulation, path: list[Design], options: Options) -> list[Design]:
    """The path without the designs that a sparser one beats. The centralized one starts again from that."""
    best = min(path, key=lambda design: design.cost)
    if best.cost < path[0].cost * (1 - 1e-10):
        path[0] = _designed(full, best.gain, options)
    kept = [
        d
        for k, d in enumerate(path)
        if not k or all(d.cost <= later.cost * (1 + 1e-10) for later in path[k:])
    ]
    for denser, sparser in pairwise(kept):
        sparser.__dict__["cost"] = max(sparser.cost, denser.cost)  # they differ by rounding at most
    return kept
