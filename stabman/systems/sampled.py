"""The frequency response of a large sparse system. Frequencies are per sample in discrete time."""

import math
from typing import Any

import numpy as np

from ..caching import RecentCache, lazy
from ..checks import Array
from ..errors import InputError, Unsuited
from ..linalg.descriptor import IMPROPER
from ..linalg.domain import Domain
from ..linalg.sparse.pencil import Pencil
from .matrices import MAX_PORTS, dense

#: How many frequencies keep their response.
REMEMBERED = 2000


def require_few_ports(inputs: int, outputs: int, states: int) -> None:
    """Refuse a system whose responses would be as large as a dense model."""
    if max(inputs, outputs) > MAX_PORTS:
        raise Unsuited(
            f"this sparse system of {states} states has {inputs} inputs and {outputs} outputs, and a "
            f"reduced model takes at most {MAX_PORTS} of each; give C and C1 the few outputs that matter, "
            "not the whole state. For a network, design_lqr, design_h2 and stabilize take a sparse mask"
        )


class Sampled:
    """``G(s) = C inv(s E - A) B + D``, by one sparse factorization for each frequency."""

    def __init__(self, A: Any, E: Any, B: Any, C: Any, D: Array, domain: Domain) -> None:
        require_few_ports(B.shape[1], C.shape[0], A.shape[0])
        self.pencil = Pencil(A, E, domain)
        self.domain = domain
        self.B = dense(B)
        self.C = dense(C)
        self.D = D
        # w and u often enter alike, as z and y often leave, and each distinct direction costs a solve.
        self.sources, self._mixture = _distinct(self.B)
        self.sinks = _distinct(self.C.T)[0]
        self._responses: RecentCache[Array] = RecentCache(REMEMBERED)

    def point(self, frequency: float) -> complex:
        """The point of the stability boundary; exactly real at its ends, for real factors."""
        if self.domain.discrete and frequency == math.pi:
            return -1.0
        return complex(self.domain.boundary(frequency))

    def at(self, frequency: float) -> Array:
        """G at one frequency."""
        if frequency == math.inf:
            return self.feedthrough + 0j
        return self.at_point(self.point(frequency))

    def at_point(self, s: complex) -> Array:
        """G at a point of the plane."""
        return self._responses.get(s, lambda: self._output(self.pencil.resolvent(s)(self.sources)) + 0j)

    def states(self, s: complex) -> Array:
        """The responses at s of the system's states and of its dual's, side by side."""
        resolvent = self.pencil.resolvent(s)
        return np.hstack([resolvent(self.sources), resolvent(self.sinks, transpose=True)])

    @lazy
    def far_point(self) -> float:
        """A real s at which only the algebraic equations still matter."""
        return 1e6 * self.pencil.fastest

    @lazy
    def feedthrough(self) -> Array:
        """G at infinity: D, and what algebraic equations add. An improper system raises."""
        if not self.pencil.may_have_infinite_modes:
            return self.D
        slow, near, far = (
            self._output(self.pencil.resolvent(fraction * self.far_point)(self.sources)).real - self.D
            for fraction in (1.3e-9, 1e-2, 1)
        )
        noise = 1e-7 * abs(slow).max(initial=0.0)
        if (abs(far) > 10 * abs(near) + noise + 1e-3 * abs(near).max()).any():
            raise InputError(IMPROPER)
        limit = (100 * far - near) / 99  # the term in 1 / s cancels
        return self.D + np.where(abs(limit) > 0.1 * abs(far) + 1e-3 * noise, limit, 0.0)

    def _output(self, X: Array) -> Array:
        return self.C @ X @ self._mixture + self.D


def _distinct(B: Array) -> tuple[Array, Array]:
    """Orthonormal columns S and a matrix M with ``B = S M``. Zero rows stay exactly zero."""
    sizes = np.linalg.norm(B, axis=0)
    unit = B / np.where(sizes > 0, sizes, 1.0)
    _, values, Vt = np.linalg.svd(np.linalg.qr(unit, mode="r"), full_matrices=False)
    kept = values > 1e-13
    return unit @ (Vt[kept].T / values[kept]), values[kept, None] * Vt[kept] * sizes
