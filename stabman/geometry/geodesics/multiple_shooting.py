"""The geodesic between two far gains.

Along the set's narrow arms the curvature is so negative that one shot magnifies rounding beyond use.
Short shots from the corners of a tight polygon do not.
"""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...checks import Array
from ...errors import StabmanError
from ...linalg.dense import norm
from ..subspace import Subspace
from .equation import MetricAt, entry_units
from .relaxation import relaxed, side_lengths, subdivided
from .shooting import HIT, aim, inside, landing, length, shoot

#: The sides of the polygons that are tried, one after another.
SIDES = (10, 30, 80)
#: Above this dimension the Jacobian is too dear, and the polygon only aims a single shot.
JACOBIAN_UP_TO = 60
MOST_STEPS = 30


def far_log(metric_at: MetricAt, space: Subspace, corners: Array) -> Array:
    """The velocity of the geodesic near which a polygon comes to lie when it is pulled tight."""
    K, L, metric = corners[0], corners[-1], inside(metric_at, corners[0])
    for sides in SIDES:
        corners = subdivided(metric_at, corners, sides)
        tight = relaxed(metric_at, space, corners)
        if (total := side_lengths(metric_at, tight).sum()) == math.inf:
            continue  # a side has cut across unstable gains
        corners = tight
        if space.dimension <= JACOBIAN_UP_TO:
            V = _Shots(metric_at, space, corners).solve()
        else:
            first = aim(metric, corners[1] - K)[0]
            V = shoot(metric_at, space, K, L, first * total / length(metric, first))
        if V is not None and length(metric, V) <= 1.01 * total:
            return V
    raise StabmanError(
        "log did not converge: no geodesic between these gains was found inside the stabilizing set; "
        "try gains that are nearer to each other"
    )


class _Shots:
    """Newton's method on the gaps between shots. A row of the state is a corner's gain and velocity."""

    def __init__(self, metric_at: MetricAt, space: Subspace, corners: Array) -> None:
        self._metric_at, self._space, self._corners = metric_at, space, corners
        metrics, sides = [inside(metric_at, K) for K in corners], np.diff(corners, axis=0)
        velocities = [
            aim(metric, side)[0] for metric, side in zip(metrics, [*sides, -sides[-1]], strict=True)
        ]
        velocities[-1] = -velocities[-1]
        self._state = np.array([[0 * (v := space.coordinates(V)), v] for V in velocities])
        self._speed = length(metrics[0], velocities[0])
        squares = space.basis().reshape(space.dimension, -1) ** 2
        units = np.array([(squares @ entry_units(metric).ravel() ** -2) ** -0.5 for metric in metrics])
        self._units = self._speed * np.stack([units, units], axis=1)

    def solve(self) -> Array | None:
        """The velocity at the first corner, for the whole way; None if the gaps do not close."""
        state, factors = self._state, None
        gaps = self._gaps(state, 1e-7)
        for _ in range(MOST_STEPS):
            if not (size := norm(gaps)) < math.inf:
                return None
            fresh = factors is None
            if (factors := factors or self._factored_jacobian(state)) is None:
                return None
            step = self._step(factors, gaps)
            if size <= 10 * HIT:
                return self._space.matrix((state + step)[0, 1]) * (len(state) - 1)
            for t in 0.5 ** np.arange(6 if fresh else 1):
                if norm(trial := self._gaps(state + t * step, 1e-7 if size > 1e-2 else 1e-11)) < size * (
                    1 - t / 4
                ):
                    state, gaps = state + t * step, trial
                    break
            else:
                if fresh:
                    return None
            factors = factors if norm(gaps) < size / 5 else None
        return None

    def _shot(self, k: int, start: Array, tolerance: float) -> Array:
        """Where the shot from corner k lands, relative to the next corner."""
        space = self._space
        end = landing(
            self._metric_at, self._corners[k] + space.matrix(start[0]), space.matrix(start[1]), tolerance
        )
        return np.array([space.coordinates(end[0] - self._corners[k + 1]), space.coordinates(end[1])])

    def _gaps(self, state: Array, tolerance: float) -> Array:
        ends = np.array([self._shot(k, start, tolerance) for k, start in enumerate(state[:-1])])
        return (ends - state[1:]) / self._units[1:]

    def _factored_jacobian(self, state: Array) -> scipy.sparse.linalg.SuperLU | None:
        d, count, blocks = self._space.dimension, len(state) - 1, []
        for k, start in enumerate(state[:-1]):
            end, nudges = self._shot(k, start, 1e-7), 1e-4 * np.eye(2 * d).reshape(-1, 2, d) * self._units[k]
            changes = np.array([self._shot(k, start + nudge, 1e-7) - end for nudge in nudges])
            blocks.append((changes / self._units[k + 1]).reshape(2 * d, -1).T / 1e-4)
        if np.isnan(blocks).any():
            return None
        rows = 2 * d * count
        shots = scipy.sparse.block_diag(
            [*map(scipy.sparse.csc_array, blocks), scipy.sparse.csc_array((0, 2 * d))]
        )
        whole = (shots - scipy.sparse.eye_array(rows, rows + 2 * d, k=2 * d)).tocsc()
        try:
            return scipy.sparse.linalg.splu(whole[:, np.flatnonzero(self._free)])
        except RuntimeError:  # the ends are conjugate points
            return None

    def _step(self, factors: scipy.sparse.linalg.SuperLU, gaps: Array) -> Array:
        step = np.zeros_like(self._state)
        step[self._free] = -factors.solve(gaps.ravel())
        return step * self._units

    @property
    def _free(self) -> Array:
        """All of the state but the gains at the two ends."""
        free = np.ones(self._state.shape, bool)
        free[[0, -1], 0] = False
        return free
