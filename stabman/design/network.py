"""The designs of a network: a sparse static gain, on a cost that is sampled."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..caching import lazy
from ..checks import Array, MatrixLike, as_positive
from ..costs.network.sampled import Sampler
from ..costs.network.weights import NetworkCost
from ..errors import InputError, StabilizationError
from ..geometry.network.mask import SparseMask
from ..linalg.sparse.stability import Decay
from ..optimizers.base import Monitor
from ..optimizers.box import BoundsLike, Box, as_box
from ..optimizers.result import Interrupted, Iteration, Status
from ..optimizers.sqp.optimizer import SQP
from ..parallel import one_thread
from ..search.candidate import Candidate
from ..search.constraints import LimitReport
from ..search.network.descent import OneBlock
from ..search.network.refining import Refinement
from ..search.network.stabilizing import Stabilized, stabilized
from ..search.network.verdict import Estimate, estimated_cost, tested_margin
from ..search.options import Options
from ..search.runner import Runner
from ..systems.network import NetworkLoop, by_rows, not_for_networks
from ..systems.plant import Plant
from ..systems.statespace import StateSpace
from .probed import ProbedDesign
from .result import Design

#: Below this the probes would run into the millions.
LEAST_ACCURACY = 1e-8


class _Tested(NamedTuple):
    """A loop that has passed the stability test under a margin."""

    loop: NetworkLoop
    decay: Decay
    level: int
    margin: float


class NetworkDesign(ProbedDesign):
    """Its gain is sparse, and its `stability_margin` is one that the probes have confirmed."""

    _tested: _Tested

    def __init__(
        self,
        name: str,
        plant: Plant,
        tested: _Tested,
        cost: Estimate,
        found: Candidate,
        limits: tuple[LimitReport, ...] = (),
    ) -> None:
        loop = NetworkLoop(tested.loop.network, tested.loop.K.copy())  # without the factorizations
        super().__init__(
            f"{name} design of a network", plant, loop.K, cost, found.status, list(found.history), limits
        )
        vars(self)["_tested"] = tested._replace(
            loop=loop, decay=tested.decay._replace(states=np.zeros((0, 0)))
        )

    @lazy
    def stability_margin(self) -> float:
        loop, decay, level, least = self._tested
        return tested_margin(loop, decay, least, level)

    @lazy
    def closed_loop(self) -> StateSpace:
        """From w to z. Without them, w adds to each input and z is y."""
        plant = self._plant
        loop = self._tested.loop
        network = loop.network
        B1 = network.B if plant.B1 is None else by_rows(plant.B1)
        C1 = network.C if plant.C1 is None else by_rows(plant.C1)
        D11 = None if plant.D11 is None else by_rows(plant.D11)
        if plant.D21 is not None:
            B1 = B1 - network.B @ loop.K @ by_rows(plant.D21)
        if plant.D12 is not None:
            C1 = C1 - by_rows(plant.D12) @ loop.state_gain
        if D11 is not None:
            D11 = D11 - by_rows(plant.D12) @ loop.K @ by_rows(plant.D21)
        return StateSpace(network.A - network.B @ loop.state_gain, B1, C1, D11, dt=plant.dt, E=plant.E)


def as_accuracy(accuracy: float) -> float:
    """The checked keyword."""
    accuracy = as_positive("accuracy", accuracy)
    if not LEAST_ACCURACY <= accuracy < 1:
        raise InputError(
            f"accuracy is a share of the cost, from {LEAST_ACCURACY:g} to below 1, not {accuracy:g}"
        )
    return accuracy


def require_plain(**keywords: object) -> None:
    """Refuse the keywords that are given, and that a network cannot have."""
    for name, value in keywords.items():
        if value:
            raise not_for_networks(name)


def design_network(
    name: str,
    plant: Plant,
    cost: NetworkCost,
    options: Options,
    bounds: BoundsLike | None,
    accuracy: float,
    target: float | None,
) -> Design:
    """The design on a quadratic cost. That of "H2" is the square of what it reports."""
    mask = cost.geometry.mask
    power = 2 if name == "H2" else 1
    box = _as_box(bounds, mask)
    if box is not None and options.optimizer is not None and not isinstance(options.optimizer, SQP):
        raise InputError("a network's bounds are kept by SQP; leave optimizer out")
    level = -math.inf if target is None else as_positive("target", target, zero=True, infinite=True) ** power

    def shown(record: Iteration) -> Iteration:
        return replace(record, point=mask.gain(record.point), cost=record.cost ** (1 / power))

    def until_target(record: Iteration) -> Status | None:
        return Status.TARGET_REACHED if record.cost <= level * (1 - accuracy) else None

    sampler = Sampler(cost, options.entropy, options.n_jobs)
    refinement = None
    with one_thread(), Runner(_showing(options, shown), f"{name} design") as runner:
        start = _stabilized(sampler, options, box, runner)
        refinement = Refinement(sampler, start.marching, power * accuracy, box, options.optimizer)
        first = Candidate(0, "homotopy", options.random(0))
        refinement.run(first, start.gain, runner.supervisor, until_target)
    if refinement is None or refinement.candidate is None:
        raise Interrupted
    found = replace(refinement.candidate, status=runner.status or refinement.candidate.status, memory=None)

    with one_thread():
        found, tested, (value, error) = _judged(refinement, found, options)
    if power == 2 and value:
        error /= 2 * math.sqrt(value)
    estimate = Estimate(value ** (1 / power), error)
    limits = (
        ()
        if box is None
        else (_bounds_report(box, mask, found.gain, refinement, power * estimate.value ** (power - 1)),)
    )
    design = NetworkDesign(
        name, plant, tested, estimate, replace(found, history=tuple(map(shown, found.history))), limits
    )
    if found.status is Status.INTERRUPTED:
        raise Interrupted(design=design)
    return design


def stabilize_network(
    plant: Plant, cost: NetworkCost, options: Options, bounds: BoundsLike | None, margin: float
) -> Design:
    """The first gain with the margin. Its cost is the abscissa or radius that the probes confirm."""
    geometry = cost.geometry
    margin = as_positive("margin", margin, zero=True)
    if margin >= 1 and plant.dt:
        raise InputError(
            f"margin is one minus the spectral radius in discrete time; expected below 1, not {margin}"
        )
    box = _as_box(bounds, geometry.mask)
    start = None
    with one_thread(), Runner(options, "Stabilizing design") as runner:
        start = _stabilized(Sampler(cost, options.entropy), options, box, runner, margin)
    if start is None:
        raise Interrupted

    level = start.marching.level
    decay = geometry.loop(start.gain, -margin).decay(options.random(0), level)
    if not decay.passed:
        raise _failed_test(decay)
    loop = geometry.loop(start.gain)
    confirmed = tested_margin(loop, decay, margin, level)
    growth = (1.0 if plant.dt else 0.0) - confirmed
    history = (Iteration(0, loop.K, growth, None, None, 0.0, 0.0),)
    found = Candidate(0, "homotopy", options.random(0), status=Status.CONVERGED, history=history)
    design = NetworkDesign(
        "Stabilizing", plant, _Tested(loop, decay, level, margin), Estimate(growth, 0.0), found
    )
    vars(design)["stability_margin"] = confirmed
    return design


def _showing(options: Options, shown: Callable[[Iteration], Iteration]) -> Options:
    monitor = options.monitor
    return (
        options
        if monitor is None
        else replace(options, monitor=cast(Monitor, lambda record: monitor(shown(record))))
    )


def _stabilized(
    sampler: Sampler, options: Options, box: Box | None, runner: Runner, margin: float = 0.0
) -> Stabilized:
    require_plain(**{"more than one start": (options.starts or 1) > 1})
    mask = sampler.cost.geometry.mask
    is_given = options.initial is not None
    K = (
        mask.checked("initial", cast(MatrixLike, options.initial))
        if is_given
        else np.zeros((1, mask.dimension))
    )
    return stabilized(
        sampler, K if box is None else box.clip(K), box, runner.supervisor, margin=margin, is_given=is_given
    )


def _judged(
    refinement: Refinement, found: Candidate, options: Options
) -> tuple[Candidate, _Tested, Estimate]:
    """The last iterate that passes the stability test. A mode that no probe excites may have been lost."""
    sampler = refinement.sampler
    sampler.spares.clear()
    level = refinement.marching.level
    last = len(found.history) - 1
    for k in dict.fromkeys([last, last // 2, last // 4, 0]):
        loop = sampler.cost.geometry.loop(found.history[k].point)
        decay = loop.decay(options.random(next(refinement.fresh)), level)
        if not decay.passed:
            continue
        estimate = estimated_cost(
            sampler, loop, refinement.marching, decay.steps, refinement.fresh, options.deadline
        )
        if estimate is not None:
            found = found if k == last else found.rewound(k).ending(Status.STABILITY_BOUNDARY)
            return replace(found, gain=found.history[k].point), _Tested(loop, decay, level, 0.0), estimate
    raise _failed_test(decay)


def _failed_test(decay: Decay) -> StabilizationError:
    return StabilizationError(
        f"the gain that was found fails the stability test, by a mode of state {decay.state}; weight "
        "that state"
    )


def _as_box(bounds: BoundsLike | None, mask: SparseMask) -> Box | None:
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        bounds = mask.bound(bounds[0]), mask.bound(bounds[1])
    return as_box(bounds, mask.rows)


def _bounds_report(box: Box, mask: SparseMask, K: Array, refinement: Refinement, slope: float) -> LimitReport:
    """The multipliers are those of one block of probes. `slope` is that of their cost in the reported one."""
    touching = box.touches(K)
    gradient = OneBlock(refinement.sampler, refinement.marching)(K).gradient
    multipliers = mask.matrix(
        np.where(touching, 0.0 if gradient is None else -gradient / (slope or 1.0), 0.0)
    )
    down, up = box.room(K)
    return LimitReport(
        "bounds", float(np.maximum(down, -up).max()), 0.0, multipliers, bool(touching.any()), True
    )
