"""The step response of a rational system whose last outputs, delayed, are its last inputs.

On each interval of a mesh the signals are polynomials, found by Radau collocation. That is stable for any
stiffness, and an interval may be longer than a delay. All intervals together are one sparse linear system, so
its transpose gives the sensitivity to every input at every time.
"""

import numpy as np
import scipy.sparse
import scipy.special
from numpy.polynomial import legendre

from ...checks import Array
from ...linalg.frequency.level_set import System
from ...linalg.sparse.factors import sparse_lu

#: The nodes of an interval, on [0, 1]. The last is its end.
STAGES = 7
NODES = np.append((scipy.special.roots_jacobi(STAGES - 1, 1, 0)[0] + 1) / 2, 1.0)
#: From values at the nodes to Legendre coefficients, and to the integrals from 0 to each node.
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))
INTEGRALS = legendre.legval(2 * NODES - 1, legendre.legint(TO_LEGENDRE, lbnd=-1, scl=0.5)).T


def interpolation(positions: Array) -> Array:
    """The weights of the nodes' values, for each position in [0, 1]."""
    return legendre.legvander(2 * positions - 1, STAGES - 1) @ TO_LEGENDRE


class Collocation:
    """The responses to steps in the inputs `stepped`.

    Attributes
    ----------
    outputs : ndarray
        By interval, node, output and step.
    """

    def __init__(self, system: System, delays: Array, mesh: Array, stepped: slice) -> None:
        A, _, C, D = system
        self.mesh = mesh
        self.lengths = np.diff(mesh)
        self._states = n = len(A)
        self._delayed = q = len(delays)
        count = len(self.lengths)
        p, m = D.shape
        self._shape = p, m

        # An interval maps its first state and its inputs to its last state and its outputs.
        distinct, which = np.unique(self.lengths, return_inverse=True)
        self._maps = _interval_maps(system, distinct)[which]
        # The unknowns are the rows that feed back, through the columns for states and delayed inputs.
        self._fed_rows = np.append(np.arange(n), n + np.arange(STAGES * p).reshape(STAGES, p)[:, p - q :])
        self._fed_columns = np.append(np.arange(n), n + np.arange(STAGES * m).reshape(STAGES, m)[:, m - q :])
        self._shift = self._shift_matrix(delays)
        blocks = self._maps[:, self._fed_rows[:, None], self._fed_columns]
        feedback = (
            scipy.sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr() @ self._shift
        )
        equations = scipy.sparse.eye_array(feedback.shape[0]) - feedback
        # The matrix is block triangular as it stands.
        self._factors = sparse_lu(equations, permc_spec="NATURAL", diag_pivot_thresh=1e-8)

        steps = np.vstack([np.zeros((n, m)), np.tile(np.eye(m), (STAGES, 1))])[:, stepped]
        forced = self._maps @ steps
        unknowns = self._factors.solve(forced[:, self._fed_rows].reshape(-1, steps.shape[1]))
        fed = (self._shift @ unknowns).reshape(count, len(self._fed_columns), -1)
        everything = forced + self._maps[:, :, self._fed_columns] @ fed
        self.outputs = everything[:, n:].reshape(count, STAGES, len(C), -1)

    def locate(self, times: Array) -> tuple[Array, Array]:
        """The interval of each time, and its position there.

        The end of one counts as the start of the next.
        """
        intervals = (np.searchsorted(self.mesh, times, side="right") - 1).clip(0, len(self.lengths) - 1)
        return intervals, ((times - self.mesh[intervals]) / self.lengths[intervals]).clip(0, 1)

    def sensitivity(self, output: int, time: float) -> Array:
        """The derivatives of an output at a time in all the inputs, by interval, node and input."""
        n = self._states
        p, m = self._shape
        (k,), position = self.locate(np.array([time]))
        own = interpolation(position)[0] @ self._maps[k, n + output :: p]
        on_fed = np.zeros((len(self.lengths), len(self._fed_columns)))
        on_fed[k] = own[self._fed_columns]
        adjoint = self._factors.solve(self._shift.T @ on_fed.ravel(), "T").reshape(len(on_fed), 1, -1)
        on_inputs = (adjoint @ self._maps[:, self._fed_rows])[:, 0]
        on_inputs[k] += own
        return on_inputs[:, n:].reshape(-1, STAGES, m)

    def roughness(self, outputs: slice) -> Array:
        """For each interval, the highest coefficient of any of these outputs, relative to that one's size."""
        values = self.outputs[:, :, outputs]
        highest = abs(np.tensordot(TO_LEGENDRE[-1], values, (0, 1)))
        sizes = abs(values).max(axis=(0, 1))
        # An output that a step does not reach has only rounding.
        sizes = np.maximum(sizes, 1e-6 * sizes.max(axis=1, keepdims=True)) + 1e-300
        return (highest / sizes).max(axis=(1, 2))

    def _shift_matrix(self, delays: Array) -> scipy.sparse.csr_array:
        """From the unknowns to each interval's first state, and to its delayed inputs at the nodes."""
        n, q = self._states, self._delayed
        size = n + STAGES * q
        total = len(self.lengths) * size
        carried = (np.arange(size, total, size)[:, None] + np.arange(n)).ravel()

        times = self.mesh[:-1, None] + self.lengths[:, None] * NODES
        earlier = times[:, :, None] - delays
        # A last node that looks back at a kink must see the side before it, whatever the rounding.
        just_before = earlier - 1e-13 * times[:, :, None]
        interval, node, channel = np.nonzero(just_before > 0)
        source = self.locate(just_before[interval, node, channel])[0]
        positions = (earlier[interval, node, channel] - self.mesh[source]) / self.lengths[source]
        rows = (interval * size + n + node * q + channel).repeat(STAGES)
        columns = (source * size + n + channel)[:, None] + q * np.arange(STAGES)

        weights = np.append(np.ones(len(carried)), interpolation(positions))
        places = np.append(carried, rows), np.append(carried - size, columns)
        return scipy.sparse.csr_array((weights, places), shape=(total, total))


def _interval_maps(system: System, lengths: Array) -> Array:
    """For each interval length, the map from the first state and the nodes' inputs to the last state and the
    nodes' outputs.
    """
    A, B, C, D = system
    n = len(A)
    h = lengths[:, None, None]
    first = np.broadcast_to(np.tile(np.eye(n), (STAGES, 1)), (len(lengths), STAGES * n, n))
    sides = np.concatenate([first, h * np.kron(INTEGRALS, B)], axis=2)
    states = np.linalg.solve(np.eye(STAGES * n) - h * np.kron(INTEGRALS, A), sides)
    outputs = (C @ states.reshape(len(lengths), STAGES, n, -1)).reshape(len(lengths), STAGES * len(C), -1)
    outputs[:, :, n:] += np.kron(np.eye(STAGES), D)
    return np.concatenate([states[:, -n:], outputs], axis=1)
