"""The sparse pencil ``s E - A``: its factorizations, and what can be told without them."""

from typing import Any

import numpy as np
import scipy.sparse

from ...caching import RecentCache, lazy
from ...checks import Array
from ...errors import InputError
from ..descriptor import SINGULAR_PENCIL
from ..domain import Domain
from .factors import Singular, sparse_lu

#: An equilibrated matrix that magnifies a random vector by this much is singular.
SINGULAR = 1e13
#: A mode is not stable if its distance from the stability boundary is below this fraction of the fastest
#: rate.
MARGINAL = 1e-13


class Resolvent:
    """``inv(s E - A)``, factored. `splu`'s default ordering is the fastest on finite-element models."""

    def __init__(self, s: complex, matrix: Any) -> None:
        self.s = s
        self._real = matrix.dtype.kind != "c"
        self._factors = sparse_lu(matrix)

    def __call__(self, b: Array, *, transpose: bool = False) -> Array:
        """Solve ``(s E - A) x = b``, or with `transpose` the transposed system."""
        if self._real and b.dtype.kind == "c":
            return self(b.real, transpose=transpose) + 1j * self(b.imag, transpose=transpose)
        return self._factors.solve(np.asarray(b, float if self._real else complex), "T" if transpose else "N")


class Pencil:
    """The pencil ``s E - A``, which keeps its latest factorization."""

    def __init__(self, A: Any, E: Any, domain: Domain) -> None:
        self.A = A
        self.domain = domain
        self.size = A.shape[0]
        self.E = scipy.sparse.eye_array(self.size, format="csc") if E is None else E
        self._last: RecentCache[Resolvent] = RecentCache(1)

    @lazy
    def fastest(self) -> float:
        """An estimate of the largest finite eigenvalue's modulus, from the row sums; 1 in discrete time."""
        if self.domain.discrete:
            return 1.0
        sizes = abs(self.A)
        masses = abs(self.E) @ np.ones(self.size)
        # A variable that an algebraic equation gives outright can be much larger than those it depends on.
        given = (masses == 0) & (sizes.diagonal() > 0)
        scale = np.where(given, sizes @ np.ones(self.size) / np.where(given, sizes.diagonal(), 1.0), 1.0)
        return float(((sizes @ scale)[masses > 0] / masses[masses > 0]).max(initial=0.0)) or 1.0

    @lazy
    def may_have_infinite_modes(self) -> bool:
        """Whether E may be singular. False means that it is certainly invertible."""
        diagonal = self.E.diagonal()
        if np.count_nonzero(diagonal) == self.size == self.E.count_nonzero():
            return False
        return not self._definite_mass and _regular(0, self.E) is None

    @lazy
    def is_dissipative(self) -> bool:
        """Whether ``x'Ex`` falls along all trajectories, which proves stability."""
        if not self._definite_mass:
            return False
        if self.domain.discrete:
            decay = scipy.sparse.block_array([[(1 - MARGINAL) * self.E, self.A.T], [self.A, self.E]])
        else:
            decay = -(self.A + self.A.T) - 2 * MARGINAL * self.fastest * self.E
        return _is_definite(decay)

    def is_unstable(self, eigenvalues: Array) -> Array:
        """For each eigenvalue, whether it is not stable beyond rounding."""
        return self.domain.growth(eigenvalues) > -MARGINAL * self.fastest

    def resolvent(self, s: complex) -> Resolvent:
        """The factorization at s; at an eigenvalue, at a point next to it."""
        return self._last.get(s, lambda: self._factor(s))

    @lazy
    def _definite_mass(self) -> bool:
        return abs(self.E - self.E.T).max() <= 1e-13 * abs(self.E).max() and _is_definite(self.E)

    def _factor(self, s: complex) -> Resolvent:
        for nudge in (0, 1e-9j, 1e-6j, 1e-3j):
            point = complex(s + nudge * self.fastest)
            # Far out, constraints make the matrix ill-conditioned without being singular.
            limit = SINGULAR if abs(s) < 10 * self.fastest else np.inf
            found = _regular(point, (point if point.imag else point.real) * self.E - self.A, limit)
            if found is not None:
                return found
        # Convection makes the resolvent huge in a whole region. Only a singular pencil has no other points.
        beyond = 2 * self.fastest * (1 + 1j)
        is_regular = _regular(beyond, beyond * self.E - self.A) is not None
        if is_regular and (found := _regular(point, point * self.E - self.A, np.inf)) is not None:
            return found
        raise InputError(SINGULAR_PENCIL)


def _regular(s: complex, matrix: Any, limit: float = SINGULAR) -> Resolvent | None:
    """The factors of a matrix, unless it is singular to rounding in any units of its rows and columns."""
    try:
        resolvent = Resolvent(s, matrix)
    except Singular:
        return None
    sizes = abs(matrix)
    rows = sizes @ np.ones(matrix.shape[0])
    columns = sizes.T @ (1 / rows)
    magnified = columns * resolvent(rows * np.cos(np.arange(len(rows)) ** 2.0))
    return resolvent if abs(magnified).max() < limit else None


def _is_definite(matrix: Any) -> bool:
    """Whether a symmetric matrix is positive definite: by diagonal dominance, or else by its pivots."""
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        return False
    if (2 * diagonal > (1 + 1e-12) * np.ravel(abs(matrix).sum(axis=1))).all():
        return True
    try:
        factors = sparse_lu(matrix, diag_pivot_thresh=0.0)
    except Singular:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
