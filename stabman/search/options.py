"""The keywords that all design functions share, apart from those that describe the controller."""

import time
from dataclasses import dataclass

import numpy as np
import pymanopt.optimizers.optimizer

from ..checks import Seed, as_count, as_generator
from ..errors import InputError
from ..optimizers.base import Callback, Monitor, Optimizer, OptimizerLike, as_monitor, as_time_limit
from ..optimizers.pymanopt_adapter import PymanoptAdapter
from ..parallel import as_jobs
from ..systems.dynamic import ControllerLike


@dataclass(frozen=True)
class Options:
    """The checked keywords of a search. `began` and `deadline` are readings of `time.monotonic`."""

    initial: ControllerLike | None
    optimizer: Optimizer | None
    starts: int | None
    entropy: int
    began: float
    deadline: float
    n_jobs: int | None
    progress: bool
    monitor: Monitor | None

    def random(self, number: int) -> np.random.Generator:
        """The generator of one start. It is the same wherever and whenever that start runs."""
        return np.random.default_rng([self.entropy, number])


def as_options(
    initial: ControllerLike | None,
    optimizer: OptimizerLike | None,
    starts: int | None,
    seed: Seed,
    max_time: float | None,
    n_jobs: int | None,
    progress: bool,
    callback: Callback | None,
) -> Options:
    """The options of a design that begins now."""
    began = time.monotonic()
    if optimizer is not None and not isinstance(optimizer, Optimizer):
        if not isinstance(optimizer, pymanopt.optimizers.optimizer.Optimizer):
            raise InputError(f"optimizer must be an instance such as QRNPO() or BFGS(), not {optimizer!r}")
        optimizer = PymanoptAdapter(optimizer)
    return Options(
        initial,
        optimizer,
        None if starts is None else as_count("starts", starts, 1),
        seed if type(seed) is int and seed >= 0 else int(as_generator(seed).integers(2**63)),
        began,
        began + as_time_limit(max_time),
        as_jobs(n_jobs),
        bool(progress),
        as_monitor(callback),
    )


def default_options() -> Options:
    """The options of a design that begins now, with no keyword given."""
    return as_options(None, None, None, 0, None, None, False, None)
