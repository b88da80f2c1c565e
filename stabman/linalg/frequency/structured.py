"""Complex matrices against block-diagonal perturbations of norm 1, a stack of frequencies at a time.

`blocks` lists each perturbation's rows and columns, which meet a matrix's columns and rows.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...checks import Array
from .. import compiled
from ..dense import block_places
from .singular import top_triplets

Blocks = Sequence[tuple[int, int]]
#: The maximum number of sweeps over the blocks in the search for the worst perturbation.
SWEEPS = 25


def scalings(M: Array, blocks: Blocks, *, roughly: bool = False) -> tuple[Array, Array]:
    """Factors of the rows and the columns that the perturbations cannot tell, and that minimize the norm.

    That norm bounds the structured singular value, and equals it for up to three blocks. Osborne's balancing
    comes first, and is optimal for a 2 by 2 matrix. The ellipsoid method follows, as the minimum is often
    at a kink.
    """
    count = len(blocks)
    columns, rows = (np.eye(len(blocks)).repeat(sizes, axis=1) for sizes in zip(*blocks, strict=True))
    power = rows @ abs(M) ** 2 @ columns.T
    power = (power + 1e-24 * power.max(axis=(1, 2), keepdims=True) + 1e-200) * (1 - np.eye(count))
    squares = np.ones((len(M), count))
    for k in list(range(count - 1)) * (1 if count == 2 else 6):
        squares[:, k] = np.sqrt((power[:, :, k] * squares).sum(axis=1) / (power[:, k] / squares).sum(axis=1))

    def factors(logs: Array) -> tuple[Array, Array]:
        return np.exp(logs @ rows[:-1])[:, :, None], np.exp(-logs @ columns[:-1])[:, None]

    best = centre = np.log(squares[:, :-1]) / 2
    if roughly or count == 1 or M.shape[1:] == (2, 2):
        return factors(best)
    n = count - 1
    least = np.full(len(M), math.inf)
    axes = np.broadcast_to(2.5 * np.eye(n), (len(M), n, n))
    stretch = n / math.sqrt(n * n - 1) if n > 1 else 1.0
    for _ in range(min(12 + 12 * n * n, 400)):
        left, right = factors(centre)
        values, u, v = top_triplets(left * M * right)
        best = np.where((values < least)[:, None], centre, best)
        least = np.minimum(values, least)
        slope = ((abs(u) ** 2 @ rows[:-1].T - abs(v) ** 2 @ columns[:-1].T)[:, None] @ axes).mT
        slope = slope / (np.linalg.norm(slope, axis=1, keepdims=True) + 1e-300)
        step = axes @ slope
        centre = centre - step[:, :, 0] / (n + 1)
        axes = stretch * axes + (n / (n + 1) - stretch) * step * slope.mT
    return factors(best)


def worst_perturbation(N: Array, blocks: Blocks, tolerance: float) -> Array:
    """The perturbation from the last rows to the last columns that locally maximizes the norm of the rest.

    The loop must be well posed for all of them. One block at a time takes rank one along the gradient; its
    phase then sweeps out a circle, whose farthest point is known.
    """
    v, q = np.sum(blocks, axis=0)
    first = _starts(len(blocks))
    starts = len(first)
    count = len(N)
    z = N.shape[1] - q
    w = N.shape[2] - v
    sweeps = 1 if N.shape[1:] == (2, 2) else SWEEPS
    if v == q == len(blocks) and 0 < min(z, w) <= max(z, w) <= compiled.limit:
        return compiled.kernels.worst_scalars(N, first, tolerance, sweeps)[:, None] * np.eye(v)

    N = np.tile(N, (starts, 1, 1))
    places = block_places(blocks)
    X = np.zeros((len(N), v, q), complex)
    values = np.zeros(len(N))
    for k, (down, across) in enumerate(places):
        X[:, down.start, across.start] = first[:, k].repeat(count)
    live = np.arange(len(N))
    for _ in range(sweeps):
        M, Y, before = N[live], X[live], values[live]
        for down, across in places:
            own = Y[:, down, across].copy()
            Y[:, down, across] = 0
            if Y.any():
                H = M + M[:, :, w:] @ Y @ np.linalg.solve(np.eye(q) - M[:, z:, w:] @ Y, M[:, z:])
            else:
                H = M
            parts = (
                H[:, :z, :w],
                H[:, :z, w:][:, :, down],
                H[:, z:, :w][:, across],
                H[:, z:, w:][:, across, down],
            )
            Y[:, down, across], values[live] = _improved(*parts, own)
        X[live] = Y
        live = live[abs(values[live] - before) > tolerance * values[live]]
        if not len(live):
            break
    return X[values.reshape(starts, count).argmax(axis=0) * count + np.arange(count)]


def _starts(count: int) -> Array:
    """Rows of a number for each block: zeros, and each quarter turn with neighbours in opposite phase.

    The norm has several local maxima in the phases, and a design would come to hide behind a missed one.
    """
    zeros = np.zeros((1, count), complex)
    if count == 1:
        return zeros
    quarter_turns = 1j ** np.arange(4)[:, None]
    return np.vstack([zeros, quarter_turns * (-1) ** np.arange(count)])


def _improved(T: Array, B: Array, C: Array, D: Array, X: Array) -> tuple[Array, Array]:
    """A better X for ``T + B X inv(I - D X) C``, and the norm that it reaches at least."""
    if X.shape[1:] == (1, 1):
        inverse = 1 / (1 - D * X)
    else:
        inverse = np.linalg.inv(np.eye(D.shape[1]) - D @ X)
    _, a, b = top_triplets(T + B @ X @ inverse @ C)
    row = a[:, None] @ B
    column = C @ b[:, :, None]
    sides = (row + row @ X @ inverse @ D).conj().mT + 1e-100, (inverse @ column).conj().mT + 1e-100
    left, right = (side / np.linalg.norm(side, axis=(1, 2), keepdims=True) for side in sides)
    direct = a[:, None] @ T @ b[:, :, None]
    through = row @ left * (right @ column)
    loop = right @ D @ left
    room = np.maximum(1 - abs(loop) ** 2, 1e-12)
    centre = direct + through * loop.conj() / room
    image = (loop.conj() + np.exp(1j * (np.angle(centre) - np.angle(through)))) / room
    return image / (1 + loop * image) * left * right, (abs(centre) + abs(through) / room).ravel()
