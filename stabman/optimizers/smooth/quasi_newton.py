"""BFGS approximations of the inverse Hessian, built on the preconditioner."""

import numpy as np

from ...checks import Array
from ...linalg import compiled
from ..objective import EvaluatedPoint

#: The most by which one step enlarges the whole matrix.
MAX_SIZING = 5.0


class DenseInverse:
    """The inverse Hessian as a full matrix. It keeps the huge curvatures that let BFGS follow a kink."""

    def __init__(self, iterate: EvaluatedPoint) -> None:
        self._H = np.array([iterate.precondition(e) for e in np.eye(len(iterate.x))])
        self.pairs = 0

    def apply(self, iterate: EvaluatedPoint) -> Array:
        """The approximation times the gradient."""
        return self._H.dot(iterate.gradient)

    def update(self, iterate: EvaluatedPoint, s: Array, y: Array) -> None:
        """Learn that the step s, which led to `iterate`, changed the gradient by y."""
        Hy = self._H.dot(y)
        sy = s.dot(y)
        # An update corrects a matrix that is too small only slowly, one direction at a time. So where the
        # step shows that it is, all of it grows (selective self-scaling). Long curved valleys need that.
        scale = sy / (y.dot(Hy) or sy)
        if not self.pairs or scale > 1:
            scale = min(scale, MAX_SIZING) if self.pairs else scale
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

    def __init__(self, iterate: EvaluatedPoint, memory: int) -> None:
        self._S, self._Y = np.zeros((2, memory, len(iterate.x)))
        self._inverse = np.zeros((memory, memory))
        self._curvatures = np.zeros(memory)
        self._scale = 1.0
        self.pairs = 0

    def apply(self, iterate: EvaluatedPoint) -> Array:
        """The approximation times the gradient."""
        if not self.pairs:
            return iterate.precondition(iterate.gradient)
        if len(iterate.x) <= compiled.limit:
            return compiled.kernels.recalled(
                self._S,
                self._Y,
                self._inverse,
                self._curvatures,
                self._scale,
                iterate.gradient,
                iterate.precondition,
            )
        a = self._inverse.dot(self._S.dot(iterate.gradient))
        q = self._scale * iterate.precondition(iterate.gradient - a.dot(self._Y))
        return q + (self._curvatures * a - self._Y.dot(q)).dot(self._inverse).dot(self._S)

    def update(self, iterate: EvaluatedPoint, s: Array, y: Array) -> None:
        """Learn that the step s, which led to `iterate`, changed the gradient by y."""
        slot = self.pairs % len(self._S)
        sy = s.dot(y)
        if self.pairs >= len(self._S):
            self._inverse[slot] = self._inverse[:, slot] = 0
        self._inverse[:, slot] = self._inverse.dot(self._S.dot(y)) / -sy
        self._inverse[slot, slot] = 1 / sy
        self._S[slot] = s
        self._Y[slot] = y
        self._curvatures[slot] = sy
        self._scale = sy / (y.dot(iterate.precondition(y)) or sy)  # the model vanishes with the cost
        self.pairs += 1
