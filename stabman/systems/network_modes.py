"""A network's modes on the stability boundary that no gain moves, such as the mean of a consensus problem.

They are the boundary modes that a generic gain of the structure leaves. Inverse iteration on that loop gives
a few vectors which hold them, and Hautus's test on those vectors tells their kind.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from ..checks import Array, Sparse
from ..linalg.domain import format_eigenvalue
from ..linalg.sparse.adi import Ignored
from ..linalg.sparse.factors import Singular, network_lu
from ..linalg.sparse.fill import fits_in_memory, require_memory
from .network import Network
from .weights import SparseWeight, product_size

#: Inverse iteration runs at a small distance from the boundary, as a fraction of the network's rate.
#: A chain of integrators is magnified by a power of its inverse, and so needs a larger one.
DISTANCES = 1e-8, 1e-5, 1e-3
MAX_MAGNIFICATION = 1e11
ITERATIONS = 6
#: The number of vectors with which inverse iteration begins. It doubles while half are modes on the boundary.
FIRST_VECTORS = 8
#: The maximum number of vectors.
MAX_VECTORS = 512
#: A unit vector passes Hautus's test if its residual, in rows of unit size, is below this.
HIDDEN = 1e-10
#: A left and a right eigenvector belong to one mode if the cosine of their angle is above this.
MIN_OVERLAP = 1e-8
#: A mode lives in the states where its vector is above this fraction of its largest entry.
VISIBLE = 0.1
MAX_NAMED = 4

#: A function from state vectors to the signals that observe them, each scaled to unit size.
Test: TypeAlias = Callable[[Array], Array]
#: The weight on the state and the covariance of ``E x0``. A mode is set aside if one of them misses it.
Exposure: TypeAlias = tuple[SparseWeight, SparseWeight]


class FixedModes(NamedTuple):
    """What is to be done about a network's fixed modes on the boundary."""

    set_aside: tuple[complex, ...] = ()
    ignored: Ignored | None = None
    #: A sentence on a mode that cannot be set aside.
    obstacle: str | None = None
    #: Columns Y and U. If given, the gains with ``K Y = 0`` and ``U' K = 0`` would lift the obstacle.
    remedy: tuple[Array, Array] | None = None


class _Side(NamedTuple):
    """The loop's pencil for right eigenvectors, or its transpose for left ones, and the gain's part in it."""

    A: Sparse
    F: Sparse
    E: Sparse
    gain: Sparse


def fixed_modes(network: Network, K: Sparse, exposure: Callable[[], Exposure] | None) -> FixedModes:
    """The boundary modes that a generic gain K leaves. Without an `exposure`, all of them are set aside."""
    if exposure is not None and not fits_in_memory(network.factoring.fill):
        return FixedModes()  # the search goes on without factors, and fails only if there is such a mode
    require_memory(network.factoring.fill)
    F = network.A - network.B @ K @ network.C
    right = _Side(network.A, F, network.E, K @ network.C)
    left = _Side(network.A.T, F.T, network.E.T, (network.B @ K).T)
    modes: list[complex] = []
    unseen = unexcited = np.zeros((network.size, 0))
    for point in _boundary_points(network, F):
        if (vectors := _nearest_vectors(F, network.E, point, network.rate)) is None:
            continue
        Q, covariance = (None, None) if exposure is None else exposure()
        V = _hidden(right, point, vectors[0], [_test(right.gain), *_tests(Q)])
        # A mode that is both unobservable and uncontrollable is taken out once, as the former.
        apart = _test((network.E @ V).T)
        L = _hidden(left, point, vectors[1], [_test(left.gain), apart, *_tests(covariance)])
        unreached = _hidden(left, point, vectors[1], [_test(left.gain), apart, _test(L.conj().T)])
        others = [_test((network.E.T @ L).T), _test(V.conj().T)]
        unmeasured = _hidden(right, point, vectors[0], [_test(right.gain), *others], modulo=V)
        if Q is not None and covariance is not None and (unreached.size or unmeasured.size):
            measured = network.C @ _harmless(right, point, unreached, Q, network.rate)
            driven = network.B.T @ _harmless(left, point, unmeasured, covariance, network.rate)
            remedy = (measured, driven) if measured.size or driven.size else None
            return FixedModes(obstacle=_obstacle(point, unreached, unmeasured), remedy=remedy)
        modes += [point] * (V.shape[1] + L.shape[1])
        unseen, unexcited = np.hstack([unseen, _real(V)]), np.hstack([unexcited, _real(L)])
    if not modes:
        return FixedModes()
    residuals = np.hstack([network.E @ unseen, unexcited])
    return FixedModes(tuple(modes), Ignored(_real(unseen), _real(residuals)))


def _boundary_points(network: Network, F: Sparse) -> list[complex]:
    """The points at which fixed modes are sought: the integrator's pole, and the poles of any common motion
    that relative measurements cannot see.
    """
    origin = complex(network.domain.discrete)
    C = network.C
    if np.diff(C.indptr).max(initial=0) <= 1 or product_size(C.T.tocsr(), C) > 4 * F.nnz:
        return [origin]
    square = C.T @ C
    vectors = _nearest_vectors(square, scipy.sparse.eye_array(network.size), 0j, square.diagonal().max())
    if vectors is None:
        return [origin]
    sizes, combinations = np.linalg.eigh(vectors[0].T @ (square @ vectors[0]))
    Z = vectors[0] @ combinations[:, sizes <= HIDDEN * square.diagonal().max()]
    poles = np.linalg.eigvals(np.linalg.lstsq(network.E @ Z, F @ Z)[0])
    # Rounding scatters a repeated pole at the origin, so those near it count as that.
    is_other = (abs(poles - origin) > DISTANCES[0] ** 0.5 * network.rate) & (poles.imag >= 0)
    points = poles[is_other & (abs(network.domain.growth(poles)) <= HIDDEN * network.rate)]
    is_repeat = np.tril(np.isclose(points[:, None], points), -1).any(axis=1)
    return [origin, *points[~is_repeat].astype(complex).tolist()]


def _nearest_vectors(F: Sparse, E: Sparse, point: complex, rate: float) -> tuple[Array, Array] | None:
    """Orthonormal right and left vectors that hold the pencil's modes at a point; None if it has none."""
    size = F.shape[0]
    exact = point if point.imag else point.real
    random = np.random.default_rng(0)
    generic = E @ random.standard_normal(size) + 0 * exact
    for distance in DISTANCES:
        try:
            factors = network_lu(F - (exact + distance * rate) * E)
        except Singular:
            continue
        first = factors.solve(generic)
        if rate * abs(first).max() < MAX_MAGNIFICATION * abs(generic).max():
            break
    else:
        return None
    if distance * rate * np.linalg.norm(factors.solve(E @ first)) <= 0.1 * np.linalg.norm(first):
        return None

    def iterated(count: int, mass: Sparse, transposition: str) -> Array:
        Z = random.standard_normal((size, min(count, size))) + 0 * exact
        for _ in range(ITERATIONS):
            Z = np.linalg.qr(factors.solve(mass @ Z, transposition))[0]
        return Z

    count = FIRST_VECTORS
    while True:
        right = iterated(count, E, "N")
        residuals = scipy.linalg.svdvals(F @ right - exact * (E @ right))
        if 2 * np.count_nonzero(residuals <= DISTANCES[0] * rate) < count or count >= min(MAX_VECTORS, size):
            return right, iterated(count, E.T, "T")
        count *= 2


def _hidden(
    side: _Side, point: complex, Z: Array, tests: Sequence[Test], modulo: Array | None = None
) -> Array:
    """The modes at a point, among the columns of Z, that no test shows. A chain goes one link at a time."""
    pencil = side.F - (point if point.imag else point.real) * side.E
    scale = 1 / _row_sizes(abs(side.F) + abs(point) * abs(side.E))
    found = Z[:, :0]
    while Z.shape[1]:
        residuals = scale * (pencil @ Z)
        known = found if modulo is None else np.hstack([modulo, found])
        earlier = np.linalg.qr(scale * (side.E @ known))[0]
        residuals = residuals - earlier @ (earlier.conj().T @ residuals)
        stacked = np.vstack([residuals, *(test(Z) for test in tests)])
        _, sizes, Vh = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
        if not (passes := sizes <= HIDDEN).any():
            break
        found = np.hstack([found, Z @ Vh[passes].conj().T])
        Z = Z @ Vh[~passes].conj().T
    return found


def _harmless(side: _Side, point: complex, fixed: Array, weight: SparseWeight, rate: float) -> Array:
    """The open loop's eigenvectors that match some fixed modes of the other side, if a weight misses them."""
    if not fixed.size:
        return fixed.real
    # This moves the modes that the weight sees, and leaves the others.
    moved = side.A - rate * scipy.sparse.csr_array(weight.matrix / _row_sizes(weight.matrix))
    if (vectors := _nearest_vectors(moved, side.E, point, rate)) is None:
        return fixed.real[:, :0]
    missed = _hidden(side._replace(F=side.A), point, vectors[0], _tests(weight))
    _, overlaps, combinations = np.linalg.svd(fixed.T @ (side.E @ missed), full_matrices=False)
    return _real(missed @ combinations[overlaps > MIN_OVERLAP].conj().T)


def _row_sizes(matrix: Sparse | Array) -> Array:
    sizes = abs(matrix).sum(axis=1)
    return np.where(sizes > 0, sizes, 1.0)[:, None]


def _test(rows: Sparse | Array) -> Test:
    return partial(_scaled, rows.__matmul__, _row_sizes(rows) if scipy.sparse.issparse(rows) else 1.0)


def _tests(weight: SparseWeight | None) -> list[Test]:
    if weight is None:
        return []
    return [
        partial(_scaled, weight.times, _row_sizes(np.c_[abs(weight.matrix).sum(axis=1), weight.thin.T**2]))
    ]


def _scaled(times: Test, sizes: Array | float, Z: Array) -> Array:
    return times(Z) / sizes


def _real(vectors: Array) -> Array:
    """An orthonormal basis of the real space that some vectors and their conjugates span."""
    return scipy.linalg.orth(np.hstack([vectors.real, vectors.imag]), rcond=MIN_OVERLAP)


def _obstacle(point: complex, unreached: Array, unmeasured: Array) -> str:
    cause = (
        "uncontrollable: no input reaches it" if unreached.size else "unobservable: no measurement sees it"
    )
    sizes = abs(unreached if unreached.size else unmeasured)[:, 0]
    states = np.flatnonzero(sizes >= VISIBLE * sizes.max())
    if len(states) > MAX_NAMED:
        where = f"{len(states)} states, from state {states[0]} to state {states[-1]}"
    else:
        where = " and ".join(f"state {k}" for k in states)
    return f"the mode at {format_eigenvalue(point)} is {cause}. It lives in {where}"
