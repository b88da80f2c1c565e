"""The largest singular values of complex matrices, one at a time or in stacks."""

import math

import numpy as np
from scipy.linalg import lapack

from ...checks import Array
from .. import compiled

#: Beyond this size one eigenvector of the Gram matrix is cheaper than an SVD.
EIGENVECTOR_FROM = 10
_ONE = np.ones(1, complex)


def top_triplet(G: Array) -> tuple[float, Array, Array]:
    """The largest singular value, and the row l and column r with ``l G r`` equal to it."""
    if min(G.shape) == 1 and (value := math.sqrt(np.vdot(G, G).real)) > 1e-150:
        unit = G.ravel().conj() / value
        return (value, _ONE, unit) if len(G) == 1 else (value, unit, _ONE)
    if min(G.shape) > EIGENVECTOR_FROM and 1e-150 < np.vdot(G, G).real < 1e150:
        tall = G if len(G) >= G.shape[1] else G.T
        k = tall.shape[1]
        square, vector, _, _, failed = lapack.zheevr(tall.conj().T.dot(tall), range="I", il=k, iu=k)
        if not failed:
            value = math.sqrt(square[0])
            short = vector[:, 0]
            long = tall.dot(short).conj() / value
            return (value, long, short) if tall is G else (value, short, long)
    U, values, Vh, _ = lapack.zgesdd(G, full_matrices=0)
    return float(values[0]), U[:, 0].conj(), Vh[0].conj()


def largest_singular_values(G: Array, low: float = 0.0) -> Array:
    """The spectral norm of each matrix of a stack; only a lower bound if under `low` times the highest."""
    if G.shape[1] > G.shape[2]:
        G = G.transpose(0, 2, 1)
    size = abs(G).max() or 1.0
    G = G / size
    if G.shape[1] > 2:
        return size * np.sqrt(_top_eigenvalues(G @ G.conj().transpose(0, 2, 1), low**2))
    squares = (G.real**2 + G.imag**2).sum(axis=2)
    if G.shape[1] == 1:
        return size * np.sqrt(squares[:, 0])
    a = squares[:, 0]
    b = squares[:, 1]
    cross = abs((G[:, 0] * G[:, 1].conj()).sum(axis=1))
    return size * np.sqrt((a + b) / 2 + np.hypot((a - b) / 2, cross))


def _top_eigenvalues(M: Array, low: float) -> Array:
    """The largest eigenvalue of each semidefinite matrix of a stack, or a lower bound where that is small.

    It lies between ``|M|^2 / trace(M)`` and the Frobenius norm ``|M|``, which spares most decompositions.
    """
    if not low or len(M) < 40:
        return np.linalg.eigvalsh(M)[:, -1]
    entries = M.reshape(len(M), -1).view(float)
    squares = np.einsum("ij,ij->i", entries, entries)
    values = squares / (np.einsum("ijj->i", M.real) + 1e-300)
    high = ~(squares < (low * values.max()) ** 2)
    values[high] = np.linalg.eigvalsh(M[high])[:, -1]
    return values


def top_triplets(G: Array) -> tuple[Array, Array, Array]:
    """`top_triplet` of each matrix of a stack."""
    if min(G.shape[1:]) <= compiled.limit:
        return compiled.kernels.top_triplets(G)
    if min(G.shape[1:]) > EIGENVECTOR_FROM and len(G):
        values, left, right = zip(*map(top_triplet, G), strict=True)
        return np.array(values), np.array(left), np.array(right)
    U, sizes, Vh = np.linalg.svd(G, full_matrices=False)
    return sizes[:, 0], U[:, :, 0].conj(), Vh[:, 0].conj()


def singular_pieces(
    G: Array, L: Array, R: Array, guide: Array, old: Array | None
) -> tuple[Array, Array, Array]:
    """For each layer of the stacks: ``|(G + L V R) b|`` at V = 0, its gradient in a real V, and b.

    The first unit vectors b are the rows of `old`, turned towards G's top right singular vectors. The others
    are those of `guide`. A wide G counts as its transpose, so that b is on the shorter side.
    """
    if G.shape[1] < G.shape[2]:
        lengths, slopes, directions = singular_pieces(G.mT, R.mT, L.mT, guide.mT, old)
        return lengths, slopes.mT, directions
    if G.shape[2] <= compiled.limit:
        return compiled.kernels.singular_pieces(G, L, R, guide, old)
    if old is None:
        directions = top_triplets(guide)[2]
    else:
        directions = np.concatenate([_turned(G[: len(old)], old), top_triplets(guide[len(old) :])[2]])
    b = directions[:, :, None]
    images = G @ b
    lengths = np.linalg.norm(images, axis=1, keepdims=True)
    slopes = (R @ b * (images.conj().mT @ L)).real.mT / (1e-300 + lengths)
    return lengths.ravel(), slopes, directions


def followed_lengths(G: Array, old: Array) -> Array:
    """The values ``|G b|`` of `singular_pieces` for the directions `old`, without gradients."""
    if G.shape[1] < G.shape[2]:
        G = G.mT
    if G.shape[2] <= compiled.limit:
        return compiled.kernels.followed_lengths(G, old)
    return np.linalg.norm(G @ _turned(G, old)[:, :, None], axis=(1, 2))


def _turned(G: Array, directions: Array) -> Array:
    """Unit vectors, after four steps of the power method towards each matrix's top right singular vector."""
    square = G.conj().mT @ G
    square = square / (abs(square).max(axis=(1, 2), keepdims=True) + 1e-300)
    square = square @ square
    found = (square @ (square @ directions[:, :, None]))[:, :, 0] + 1e-100 * directions
    return found / np.linalg.norm(found, axis=1, keepdims=True)
