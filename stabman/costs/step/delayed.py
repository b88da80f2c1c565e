"""The step responses of a stable loop with exact delays."""

import numpy as np
from numpy.polynomial import legendre

from ...checks import Array
from ...linalg.spectrum import eigenvalues_of
from ...systems.delays.collocation import NODES, TO_LEGENDRE, Collocation, interpolation
from ...systems.delays.mesh import first_mesh
from ...systems.loop import Loop
from ...systems.realization import state_scale
from ...systems.response import response_at_points
from .curve import StepCurve

#: An interval is cut if its polynomials' last coefficient is above this relative size. Their error is far
#: smaller.
ROUGH = 1e-5
#: How often the mesh is refined, and up to how many intervals.
REFINEMENTS = 4
MAX_INTERVALS = 4000
#: The frequencies at which the strength of an echo is measured, in radians for the longest delay.
ECHO_FREQUENCIES = np.array([15, 100, 1e3, 1e4])
#: Where the curve is sampled in each interval. A jump has both its sides among the samples.
_POSITIONS = np.concatenate([[0.0], NODES[1:-1], [1 - 1e-9]])
#: From the nodes' values to the coefficients of the value, the slope and the bend on [0, 1].
_DERIVATIVES = [legendre.legder(TO_LEGENDRE, order, scl=2) for order in range(3)]


class DelayedStepCurve(StepCurve):
    """The step responses of a loop with delays, by collocation.

    `approximate` is the loop with Pade approximations. It has the poles `poles` and the same final values.

    `cut` is the loop without the delays: its last z, each delayed by its own time, are its last w.
    """

    def __init__(
        self, approximate: Loop, poles: Array, cut: Loop, delays: Array, also: float | None = None
    ) -> None:
        super().__init__(approximate)
        q = len(delays)
        self._m, self._p = m, p = cut.K.shape
        B = np.hstack([cut.B, cut.B1])
        C = np.vstack([cut.C, cut.C1])
        D = np.block([[np.zeros((p, m)) if cut.D is None else cut.D, cut.D21], [cut.D12, cut.D11]])
        scale = state_scale(cut.F, B, C)
        A, B, C = cut.F * scale / scale[:, None], B / scale[:, None], C * scale

        around = response_at_points((A, B[:, -q:], C[-q:], D[-q:, -q:]), 1j * ECHO_FREQUENCIES / delays.max())
        echo = float(abs(np.linalg.eigvals(around)).max())
        mesh = first_mesh(delays, poles, float(abs(eigenvalues_of(A)).max()), echo, also)
        for _ in range(REFINEMENTS + 1):
            self._solution = solution = Collocation((A, B, C, D), delays, mesh, slice(m, -q))
            rough = np.flatnonzero(solution.roughness(slice(p, None)) > ROUGH)
            if not len(rough) or len(mesh) + 2 * len(rough) > MAX_INTERVALS:
                break
            mesh = np.union1d(mesh, mesh[rough, None] + solution.lengths[rough, None] * [1 / 3, 2 / 3])

        self._nodal = solution.outputs[:, :, p:-q]
        times = (solution.mesh[:-1, None] + solution.lengths[:, None] * _POSITIONS).ravel()
        self.times = np.union1d(times, [] if also is None else [also])
        self.values = self.sampled(self.times)

    def sampled(self, times: Array) -> Array:
        intervals, positions = self._solution.locate(times)
        return np.einsum("tn,tnij->tij", interpolation(positions), self._nodal[intervals])

    def derivatives(self, i: int, j: int, time: float) -> tuple[float, float, float]:
        (k,), (position,) = self._solution.locate(np.array([time]))
        nodal = self._nodal[k, :, i, j]
        value, slope, bend = (float(legendre.legval(2 * position - 1, each @ nodal)) for each in _DERIVATIVES)
        length = float(self._solution.lengths[k])
        return value, slope / length, bend / length**2

    def gradient(self, i: int, j: int, time: float) -> Array:
        """The gradient of response (i, j) at a time.

        A change V of the gain acts as the further input ``-V y``.
        """
        to_inputs = self._solution.sensitivity(self._p + i, time)[:, :, : self._m]
        measured = self._solution.outputs[:, :, : self._p, j]
        return -np.tensordot(to_inputs, measured, ((0, 1), (0, 1)))
