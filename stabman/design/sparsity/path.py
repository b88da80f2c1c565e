"""Find the structure too: remove links from the centralized gain, the cheapest to lose first."""

from __future__ import annotations

import time
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from ...checks import Array, MatrixLike, Seed
from ...costs.quadratic.trace import Quadratic
from ...errors import InputError
from ...geometry.design_problem import as_design_problem
from ...optimizers.result import Interrupted
from ...search.multistart import multistart
from ...search.options import Options, as_options
from ...search.progress import Progress
from ...systems.plant import PlantLike
from ..backends.dense import DenseBackend
from ..criteria.criterion import design_task
from ..criteria.regulation import Regulation
from ..result import Design, delivered
from .blocks import Blocks, as_block_labels
from .pruning import FEW, Pruning, Trial

#: The fraction of the remaining links that one step removes.
STEP = 0.25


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
    """Design LQR gains from the centralized one down to the sparsest stabilizing one that is found.

    Each step removes about a quarter of the links: those whose loss a quadratic model of the cost says
    the others can best make up for. The gain is then optimized on its new pattern. Once few links are
    left, promising ones are brought back in exchange for others.

    Parameters
    ----------
    plant : Plant
        One plant, small enough for dense methods.
    Q, R, covariance, N : array_like
        The weights and the covariance of the initial state, as in `design_lqr`.
    blocks : optional
        Links that go together: ``(row_sizes, column_sizes)`` for a grid of blocks, the same as one
        ``(rows, columns)`` pair for each subsystem, or an integer array like the gain, with one label for
        each block. By default each entry is a link.
    seed : int, Generator or None
        The seed of the random numbers.
    max_time : float, optional
        Seconds, after which the path so far is returned. On Ctrl-C it is the interrupt's `design`.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    list of Design
        The designs from dense to sparse, with rising costs.

    Raises
    ------
    StabilizationError
        If not even the centralized gain stabilizes the plant.

    See Also
    --------
    design_lqr
    stabman.plot.sparsity_path : The costs against the number of links.

    Examples
    --------
    >>> path = stabman.sparsity_path(stabman.models.mass_spring(2), np.eye(4), np.eye(2))
    >>> path[0].cost < path[-1].cost
    True
    """
    options = as_options(None, None, None, seed, max_time, None, False, None)
    criterion = Regulation.checked(as_design_problem(plant, None, 0, False), Q, R, N, covariance)
    if len(criterion.design_problem.given) > 1:
        raise InputError(
            "sparsity_path takes one plant, not a list; "
            "find the pattern on one, and give it to a design for the list as structure="
        )
    labels = as_block_labels(blocks, criterion.design_problem.structure.shape)
    path: list[Design] = []
    try:
        with Progress("sparsity path", labels.max() + 1, bool(progress), unit="link") as bar:
            path.append(_designed(criterion, None, options))
            pruning = Pruning(criterion, labels, options)
            kept = np.ones(labels.max() + 1, bool)
            cost = criterion
            while kept.any() and time.monotonic() < options.deadline:
                links = int(kept.sum())
                K = path[-1].gain
                denser = Trial(kept, cost, K, cast(Quadratic, cost.problem.evaluate(K)))
                if (sparser := pruning.step(denser, _step(links, len(labels)))) is None:
                    break
                kept, cost = sparser.kept, sparser.cost
                path.append(_designed(cost, sparser.gain, options))
                bar.advance(path[0].cost, links - int(kept.sum()))
            return _rising(criterion, path, options)
    except KeyboardInterrupt:
        raise Interrupted(design=path) from None


def _designed(cost: Regulation, start: Array | None, options: Options) -> Design:
    return delivered(DenseBackend(), cost, multistart(design_task(cost), replace(options, initial=start)))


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
