"""Infima that no gain attains: at the stability boundary, or at infinity."""

from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..geometry.setting import Setting
from ..optimizers.result import Status
from .task import Cost
from .trajectory import Trajectory

#: A cost is accurate while the margin is above this share of the loop's largest eigenvalue.
ACCURATE = 1e-12
#: Other software takes a margin below this share of the plant's fastest mode, or of 1, for zero.
FLOOR = 2e-8
#: A run that has shrunk that share, or grown the loop, by this factor is heading for a limit.
DRIFT = 1e3
#: A loop may be this many times faster than the plant, and a gain this many times larger than its start.
FASTEST = 1e12
#: From this `Setting.gain_size` on, a gain that could be much smaller at next to no cost has run off.
RUN_OFF = 100


class _Spread(NamedTuple):
    margin: float
    size: float


def verify(cost: Cost, trajectory: Trajectory) -> None:
    """Leave the trajectory at a gain whose cost is accurate, with that cost and a status that fits."""
    if not cost.plainly_attained(trajectory.gain):
        _settle(cost, trajectory)
    trajectory.cost, trajectory.violation = (
        cost.value(trajectory.gain),
        cost.limits.violation(trajectory.gain),
    )
    if trajectory.cost <= cost.demands.target and not trajectory.violation and not trajectory.stopped:
        trajectory.status = Status.TARGET_REACHED


def _settle(cost: Cost, trajectory: Trajectory) -> None:
    """Go back to the last iterate whose cost rounding cannot spoil, and name the limit being approached."""
    setting = cost.setting
    start = setting.gain_size(trajectory.history[0].point) + 1
    first, last = _spread(setting, trajectory.history[0].point), _spread(setting, trajectory.gain)
    natural = min(first.size, setting.speed)
    share, floor = (
        min(ACCURATE, first.margin / first.size / 2),
        min(FLOOR * min(natural, 1.0), first.margin / 2),
    )

    ceiling, largest = max(FASTEST * natural, first.size), FASTEST * start

    def safe(K: Array, spread: _Spread) -> bool:
        bounded = spread.size <= ceiling and setting.gain_size(K) <= largest
        return spread.margin >= max(share * spread.size, floor) and bounded and cost.accurate(K)

    unsafe = not safe(trajectory.gain, last)
    if unsafe:
        # Near the limit rounding decides, so a late iterate may be safe after an earlier one that is not.
        high = len(points := [record.point for record in trajectory.history]) - 1
        stride = high // 12 + 1
        low = next(
            (k for k in range(high - stride, 0, -stride) if safe(points[k], _spread(setting, points[k]))), 0
        )
        high = min(low + stride, high)
        while high - low > 1:
            K = points[middle := (low + high) // 2]
            low, high = (middle, high) if safe(K, _spread(setting, K)) else (low, middle)
        del trajectory.history[low + 1 :]
        trajectory.gain, trajectory.status = (
            trajectory.history[low].point,
            trajectory.status if trajectory.stopped else Status.STALLED,
        )
    if (
        trajectory.stopped
        or trajectory.violation
        or (trajectory.status is Status.MAX_ITERATIONS and len(trajectory.history) < 100)
    ):
        return
    growth, shrinkage = last.size / natural, natural / max(last.margin, 1e-300)
    gain_growth = setting.gain_size(trajectory.gain) / start
    if max(growth, gain_growth / DRIFT) > DRIFT and _falls_outward(cost, trajectory):
        trajectory.status = Status.UNBOUNDED_GAIN
    elif shrinkage > DRIFT**1.5 and last.margin < first.margin / DRIFT:
        trajectory.status = Status.STABILITY_BOUNDARY


def retreat(cost: Cost, trajectory: Trajectory) -> None:
    """From a gain that has run off, go back to the smallest iterate that costs next to nothing more."""
    if not cost.concession or trajectory.violation or trajectory.status is Status.TARGET_REACHED:
        return
    size, history, ceiling = (
        cost.setting.gain_size,
        trajectory.history,
        trajectory.cost * (1 + cost.concession),
    )
    if (largest := size(trajectory.gain)) < RUN_OFF and trajectory.status is not Status.UNBOUNDED_GAIN:
        return
    near = sorted(
        (size(record.point), k)
        for k, record in enumerate(history)
        if record.cost <= ceiling and not record.violation
    )
    for smaller, k in near[:3]:  # their costs are not verified
        if smaller < largest / 3 and (value := cost.value(history[k].point)) <= ceiling:
            del history[k + 1 :]
            trajectory.gain, trajectory.cost = history[k].point, value
            trajectory.status = trajectory.status if trajectory.stopped else Status.UNBOUNDED_GAIN
            return


def _falls_outward(cost: Cost, trajectory: Trajectory) -> bool:
    """Whether a doubling of the gain changes next to nothing, or the run ended without an optimum."""
    setting = cost.setting
    size = setting.gain_size(trajectory.gain)
    halves = [record.cost for record in trajectory.history if setting.gain_size(record.point) <= size / 2]
    flat = bool(halves) and halves[-1] - trajectory.cost <= 1e-3 * abs(trajectory.cost)
    return (
        trajectory.status is not Status.CONVERGED
        or flat
        or trajectory.cost <= 1e-6 * trajectory.history[0].cost
        or cost.value(setting.structure.project(2 * trajectory.gain)) <= (1 + 1e-5) * trajectory.cost
    )


def _spread(setting: Setting, K: Array) -> _Spread:
    """The least margin and the largest eigenvalue of the loops."""
    loops = setting.loops(K)
    margin = min(loop.domain.margin(loop.eigenvalues) for loop in loops)
    size = max(float(np.abs(loop.eigenvalues).max()) for loop in loops)
    return _Spread(margin, 1.0 if loops[0].domain.discrete else size or 1e-300)
