"""BFGS approximations of the inverse Hessian, built on the preconditioner."""

import numpy as np

from ...checks import Array
from ...linalg import compiled
from ..objective import Probe

#: The most by which one step enlarges the whole matrix.
MOST_SIZING = 5.0


class DenseInverse:
    """The full matrix. It keeps the huge curvatures that let BFGS follow a kink."""

    def __init__(self, probe: Probe) -> None:
        self._H = np.array([probe.precondition(e) for e in np.eye(len(probe.x))])
        self.pairs = 0

    def apply(self, probe: Probe) -> Array:
        """The approximation times the gradient."""
        return self._H.dot(probe.gradient)

    def update(self, probe: Probe, s: Array, y: Array) -> None:
        """Learn that the step s, which led to `probe`, changed the gradient by y."""
        Hy = self._H.dot(y)
        sy = s.dot(y)
        # An update corrects a matrix that is too small only slowly, one direction at a time. So where the
        # step shows that it is, all of it grows (selective self-scaling). Long curved valleys need that.
        scale = sy / (y.dot(Hy) or sy)
        if not self.pairs or scale > 1:
            scale = min(scale, MOST_SIZING) if self.pairs else scale
            self._H = scale * self._H
            Hy = scale * Hy
        half = np.outer(s / sy, (1 + y.dot(Hy) / sy) / 2 * s - Hy)
        self._H += half + half.T
        self.pairs += 1


class LimitedInverse:
    """The last few pairs, on top of the preconditioner of the current point.

    This is the compact form of Byrd, Nocedal and Schnabel, which needs no loop over the pairs. They
    lie in a ring; `_inverse` is that of the matrix of ``s_i'y_j`` with i no later than j.
    """

    def __init__(self, probe: Probe, memory: int) -> None:
        self._S, self._Y = np.zeros((2, memory, len(probe.x)))
        self._inverse = np.zeros((memory, memory))
        self._curvatures = np.zeros(memory)
        self._scale = 1.0
        self.pairs = 0

    def apply(self, probe: Probe) -> Array:
        """The approximation times the gradient."""
        if not self.pairs:
            return probe.precondition(probe.gradient)
        if len(probe.x) <= compiled.limit:
            return compiled.kernels.recalled(
                self._S,
                self._Y,
                self._inverse,
                self._curvatures,
                self._scale,
                probe.gradient,
                probe.precondition,
            )
        a = self._inverse.dot(self._S.dot(probe.gradient))
        q = self._scale * probe.precondition(probe.gradient - a.dot(self._Y))
        return q + (self._curvatures * a - self._Y.dot(q)).dot(self._inverse).dot(self._S)

    def update(self, probe: Probe, s: Array, y: Array) -> None:
        """Learn that the step s, which led to `probe`, changed the gradient by y."""
        slot = self.pairs % len(self._S)
        sy = s.dot(y)
        if self.pairs >= len(self._S):
            self._inverse[slot] = self._inverse[:, slot] = 0
        self._inverse[:, slot] = self._inverse.dot(self._S.dot(y)) / -sy
        self._inverse[slot, slot] = 1 / sy
        self._S[slot] = s
        self._Y[slot] = y
        self._curvatures[slot] = sy
        self._scale = sy / (y.dot(probe.precondition(y)) or sy)  # the model vanishes with the cost
        self.pairs += 1
