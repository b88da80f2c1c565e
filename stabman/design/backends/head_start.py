"""The exact LQR design of a sparse plant of some hundred states, with a head start from the sampled method.

The sampled method comes within 0.1% of the optimum for less than one dense Lyapunov equation costs. That
spares the dense search its Riccati equation and its tests of eigenvalues. The descent from there, and the
final check, are exact.
"""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import scipy.sparse

from ...errors import StabmanError
from ...geometry.structure import space_of
from ...optimizers.result import Interrupted
from ...search.candidate import Start
from ...search.options import Options
from ...search.supervisor import Supervisor
from ...search.task import Outcome, Task
from ...systems.forms import has_algebraic_states
from ..criteria.regulation import Regulation
from ..request import Request
from .dense import DenseBackend
from .sampled.backend import SampledBackend
from .sampled.descent import SampledCost
from .sampled.refining import RefiningSolver

#: The order from which the head start saves more than it costs.
HEAD_START_FROM = 200
#: A problem is sparse if its matrices and its structure have at most this number of entries for each state.
ENTRIES_PER_STATE = 40


class HeadStartBackend(DenseBackend):
    """The method "dense". A problem that the sampled method finds hard gets the usual starts."""

    def task(self, request: Request) -> Task:
        task = super().task(request)
        cost = cast(Regulation, task.cost)
        if _is_plain(request, cost) and _is_sparse(request, cost):
            try:
                with suppress(StabmanError):  # the dense search names the cause, if there is one
                    _give_head_start(request, cost)
            except KeyboardInterrupt:
                raise Interrupted from None
        return task

    def search(self, task: Task, options: Options) -> Outcome:
        start = cast(Regulation, task.cost).head_start
        return super().search(task, options if start is None else replace(options, initial=start))


def _is_plain(request: Request, cost: Regulation) -> bool:
    """Whether the request is for one static gain on a mask, by the default search and without limits."""
    options = request.options
    is_default = options.initial is None and options.optimizer is None and options.starts is None
    is_limited = cost.limits or cost.design_constraints.has_target
    is_mask = space_of(cost.design_problem.structure).block is None
    is_unusual = cost.is_signed or cost.design_problem.set_aside or has_algebraic_states(request.plants[0])
    return is_default and is_mask and not (request.order or is_limited or is_unusual)


def _is_sparse(request: Request, cost: Regulation) -> bool:
    (plant,) = request.plain_plants
    matrices = plant.A, plant.B, plant.C, *cost.weights[0], cost.covariances[0]
    entries = sum(scipy.sparse.csr_array(matrix).nnz for matrix in matrices if matrix is not None)
    return entries + cost.design_problem.structure.dimension <= ENTRIES_PER_STATE * plant.n_states


def _give_head_start(request: Request, cost: Regulation) -> None:
    task = SampledBackend().task(replace(request, accuracy=Request.accuracy))
    sampled = cast(SampledCost, task.cost)
    mask = sampled.design_problem.mask
    if sampled.design_problem.set_aside or mask.basis is not None:
        return
    options = request.options
    start = Start(0, next(task.guesses(sampled)), options.random(0))
    found = RefiningSolver(sampled, None, True).easy_descent(
        start, Supervisor(options.began, options.deadline)
    )
    if found is not None:
        cost.head_start = mask.gain(found).toarray()
