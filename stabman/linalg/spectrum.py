"""The least stable eigenvalue of a loop, and how feedback moves it."""

import numpy as np
from scipy.linalg import lapack

from ..checks import Array
from ..errors import StabmanError
from .dense import add_to_diagonal

#: Below this order rounding cannot add up along a chain of blocks.
CHAINS_FROM = 7


def triangular_order(F: Array) -> Array | None:
    """An order of the states that makes F block upper triangular; None if it has a single block.

    The QR algorithm then works block by block. In any other order it couples the blocks by rounding, which
    moves the eigenvalues of n equal ones, as in a platoon, by the n-th root of that.
    """
    n = len(F)
    if n < CHAINS_FROM or np.count_nonzero(F) > n * n - n + 1:
        return None
    reach = add_to_diagonal((F != 0).astype(np.float32), 1)
    for _ in range(n.bit_length()):
        reach = np.sign(reach.dot(reach))
        if reach.all():
            return None
    return np.lexsort(((reach * reach.T).argmax(axis=1), -reach.sum(axis=1)))


def require_qr_converged(failed: int) -> None:
    """Raise if the exit code of a LAPACK eigenvalue or Schur routine reports a failure."""
    if failed:
        raise StabmanError(
            "the QR algorithm did not converge on the closed-loop matrix; "
            "scale the plant's states more evenly"
        )


def eigensystem(F: Array, *, left: bool, right: bool) -> tuple[Array, Array, Array]:
    """The eigenvalues, and LAPACK's real forms of the left and the right vectors that are asked for."""
    order = triangular_order(F)
    ordered = F if order is None else F[np.ix_(order, order)]
    real, imaginary, U, V, failed = lapack.dgeev(ordered, left, right, 40 * len(F))
    require_qr_converged(failed)
    if order is not None:
        U, V = (X[np.argsort(order)] if wanted else X for X, wanted in ((U, left), (V, right)))
    return real + 1j * imaginary, U, V


def eigenvalues_of(F: Array) -> Array:
    """The eigenvalues of a real matrix, as a complex array."""
    return eigensystem(F, left=False, right=False)[0] if len(F) else np.zeros(0, complex)


def pole_sides(F: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, one of each pair, with rows l and r such that in ``F - B V C`` each moves by ``l V
    r``."""
    poles, left, right = eigensystem(F, left=True, right=True)
    kept = np.flatnonzero(poles.imag >= 0)
    # LAPACK stores a pair's vectors as real part, then imaginary part.
    pairs = np.where(poles.imag[kept, None] > 0, 1j, 0j)
    second = np.minimum(kept + 1, len(F) - 1)
    u = left.T[kept] - pairs * left.T[second]
    v = right.T[kept] + pairs * right.T[second]
    overlaps = (u * v).sum(axis=1, keepdims=True)
    # A defective eigenvalue has no gradient; this is the direction of one nearby.
    floor = 1e-14 * abs(u * v).sum(axis=1, keepdims=True) + 1e-100
    return poles[kept], u.dot(B) / np.where(abs(overlaps) < floor, -floor, -overlaps), v.dot(C.T)
