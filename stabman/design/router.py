"""The choice of a method by the plants' type and size, and the one driver that every design runs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import scipy.sparse

from ..checks import Array, as_choice
from ..errors import StabilizationError, Unsuited
from ..geometry.design_problem import DesignProblem
from ..geometry.moments.problem import MomentProblem
from ..geometry.network.mask import SparseMask
from ..optimizers.base import Monitor
from ..optimizers.result import Iteration, Status
from ..search.fidelity.reduction import REDUCED_ABOVE
from ..search.task import Cost
from ..systems.forms import dense_form, has_algebraic_states
from ..systems.lists import AnyPlants, has_moments
from ..systems.matrices import MAX_DENSE_STATES, MAX_DENSIFIED_STATES, MAX_PORTS, is_large
from ..systems.network import has_many_ports, is_network
from ..systems.plant import Plant, PlantLike, as_plant
from .backend import Backend
from .backends.dense import DenseBackend
from .backends.head_start import HEAD_START_FROM, HeadStartBackend
from .backends.low_rank import LowRankBackend
from .backends.moments.backend import MomentBackend
from .backends.reduced import ReducedBackend, SparseReducedBackend
from .backends.sampled.backend import SampledBackend
from .methods import METHODS, has_levels, require_served
from .request import Request, checked_request
from .result import Design, delivered


def designed(request: Request, view: Callable[[Backend], Backend] | None = None) -> Design:
    """The design by the first method that serves the request. `view` changes how a method presents it."""
    refusals = []
    for backend in backends_for(request):
        try:
            return _designed_by(backend if view is None else view(backend), request)
        except Unsuited as refusal:
            refusals.append(str(refusal))
    raise Unsuited(". ".join(dict.fromkeys(refusals)))


def _designed_by(backend: Backend, request: Request) -> Design:
    require_served(backend.method, request)
    task = backend.task(request)
    options = request.options
    if options.monitor is not None:
        options = replace(options, monitor=partial(_show, backend, task.cost, options.monitor))
    try:
        outcome = backend.search(task, options)
    except StabilizationError as error:
        raise task.cost.explained(error) from None
    return delivered(backend, task.cost, outcome)


def _show(backend: Backend, cost: Cost, monitor: Monitor, record: Iteration) -> Status | None:
    return monitor(backend.shown(cost, record))


def backends_for(request: Request) -> list[Backend]:
    """The backend that `method` asks for, or else those that suit the plants, the quickest first."""
    if request.method is None:
        return [backend for backend, suits in routes(request) if suits]
    method = as_choice("method", request.method, *METHODS)
    return [backend for backend, _ in routes(request) if backend.method == method]


def routes(request: Request) -> Iterator[tuple[Backend, bool]]:
    """Each backend, and whether it suits the plants. What it makes of the keywords is left to the table."""
    is_lqr = request.goal == "design_lqr"
    states = max(plant.n_states for plant in request.plants)
    sparse = [plant for plant in request.plants if isinstance(plant, Plant) and is_large(plant.A)]
    # The dense LQR cost takes only Lyapunov equations, and so is affordable for longer than the norms.
    is_too_large = any(plant.n_states > MAX_DENSIFIED_STATES for plant in sparse) if is_lqr else bool(sparse)
    fits_dense = states <= MAX_DENSE_STATES
    has_few_inputs = request.plants[0].n_controls <= MAX_PORTS
    has_few_measurements = request.plants[0].n_measurements <= MAX_PORTS
    has_few_ports = (
        has_few_inputs and has_few_measurements if is_lqr else not any(map(has_many_ports, sparse))
    )

    yield LowRankBackend(), is_lqr and is_too_large and has_few_inputs and request.structure is None

    is_norm = request.goal in ("design_h2", "design_hinf")
    may_reduce = (is_too_large and has_few_ports) or (is_norm and not sparse and states > REDUCED_ABOVE)
    coarse = [] if has_levels(request) and request.coarse is None else request.coarse
    reduced = SparseReducedBackend if sparse else ReducedBackend
    yield reduced(coarse=coarse, must_pay=request.method is None), may_reduce or has_levels(request)

    is_sampled = is_too_large and (is_lqr or not has_few_ports)
    has_sparse_rows = request.structure is not None or has_few_measurements
    yield SampledBackend(), is_sampled and (has_sparse_rows or not fits_dense)

    # A network's static gain is a sparse array, also where the network is small enough to be made dense.
    is_small_network = (
        is_lqr and states <= MAX_DENSIFIED_STATES and any(map(has_algebraic_states, request.plants))
    )
    is_one_matrix = not request.order and request.horizon is None
    has_sparse_gain = (is_sampled or is_small_network) and is_one_matrix
    needs_moments = has_moments(request.plants, request.timing)
    first, *others = request.plants
    is_mid_sized = HEAD_START_FROM <= states <= MAX_DENSIFIED_STATES
    is_one_sparse_plant = isinstance(first, Plant) and scipy.sparse.issparse(first.A) and not others
    has_head_start = is_lqr and is_mid_sized and is_one_sparse_plant and request.structure is not None
    yield (
        (HeadStartBackend if has_head_start else DenseBackend)(has_sparse_gain),
        fits_dense and not needs_moments,
    )
    yield MomentBackend(has_sparse_gain), fits_dense and needs_moments


def network_in(plant: AnyPlants | None, method: object) -> Plant | None:
    """The network whose manifold is asked for, alone or as a list of one. None if it is no network."""
    alone = plant[0] if isinstance(plant, list | tuple) and len(plant) == 1 else plant
    is_sampled = method == "sampled" or (method is None and is_network(alone))
    return as_plant(cast(PlantLike, alone)) if is_sampled else None


def anchors_of(design_problem: DesignProblem) -> Iterator[Array]:
    """The stabilizing gains from which the random points of a manifold are reached."""
    if isinstance(design_problem, MomentProblem):
        yield MomentBackend().anchor(design_problem)
    elif any(is_large(plant.A) and not has_many_ports(plant) for plant in design_problem.given):
        yield SparseReducedBackend().anchor(design_problem)
    else:
        design_problem = replace(design_problem, given=tuple(map(dense_form, design_problem.given)))
        yield (first := DenseBackend().anchor(design_problem))
        yield from DenseBackend().other_anchors(design_problem, first)


def network_anchor(plant: Plant, mask: SparseMask, set_aside: bool) -> list[Array]:
    """The free entries of a network's stabilizing gain."""
    request = checked_request("stabilize", plant, structure=mask, method="sampled", set_aside=set_aside)
    return [mask.checked("the gain", designed(request).gain)]
