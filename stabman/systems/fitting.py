"""A rational model of a sampled response (Gustavsen and Semlyen's vector fitting), good enough for starts."""

import math

import numpy as np

from ..checks import Array
from ..linalg.dense import norm
from ..linalg.frequency.level_set import System
from .algebra import diagonal, static

ORDERS = (1, 2, 4, 6, 9, 12, 16, 22)
RELOCATIONS = 8
#: The relative error at which a fit is good enough.
GOOD = 4e-3
#: The maximum number of samples that are used.
MAX_SAMPLES = 400


def fitted(frequencies: Array, G: Array, unstable: int) -> System:
    """A strictly proper continuous model of the response G, with at most `unstable` unstable poles."""
    kept = slice(None, None, len(G) // MAX_SAMPLES + 1)
    shape = G.shape[1:]
    entries = G.reshape(len(G), -1)
    sizes = abs(entries) + 1e-300
    phases = np.unwrap(np.angle(entries), axis=0)
    typical = np.median(sizes, axis=0)
    weights = 1 / (sizes + 0.05 * typical * (sizes / typical).max(axis=1, keepdims=True) + 1e-100)
    # No loop has its crossover turns beyond the first, and a delay's would take all the poles.
    weights /= 1 + (np.maximum.accumulate(abs(phases - phases[0])) / (2.5 * math.pi)) ** 6
    weights = weights[kept] * entries.any(axis=0)
    entries = entries[kept]
    s = 1j * frequencies[kept]
    least = math.inf
    best = (np.zeros(0, complex), np.zeros(0))
    for order in ORDERS:
        poles = -np.geomspace(frequencies[0], frequencies[-1], order + 2)[1:-1] + 0j
        for _ in range(RELOCATIONS):
            poles = _relocated(s, entries, weights, poles, unstable)
        basis = _basis(s, poles)
        residues = np.array(
            [_solved(w[:, None] * basis, w * g) for g, w in zip(entries.T, weights.T, strict=True)]
        ).T
        error = norm(abs(weights * (basis @ residues - entries))) / (norm(abs(weights * entries)) or 1.0)
        if error < 0.8 * least:
            least = error
            best = (poles, residues)
        elif least < 10 * GOOD:  # what is left is noise
            break
        if least < GOOD or 2 * order > len(s):
            break
    return _realized(*best, shape, unstable)


def _basis(s: Array, poles: Array) -> Array:
    """Real partial fractions: one for each pole with imaginary part at least 0, then one more for each
    pair."""
    own = 1 / (s[:, None] - poles)
    mirrored = 1 / (s[:, None] - poles.conj())
    pairs = poles.imag > 0
    return np.hstack([(own + mirrored) / 2, (0.5j * (own - mirrored))[:, pairs]])


def _solved(matrix: Array, side: Array) -> Array:
    """Real least squares on complex equations."""
    units = np.linalg.norm(matrix, axis=0) + 1e-300
    return (
        np.linalg.lstsq(
            np.vstack([matrix.real, matrix.imag]) / units, np.append(side.real, side.imag), rcond=1e-12
        )[0]
        / units
    )


def _relocated(s: Array, entries: Array, weights: Array, poles: Array, unstable: int) -> Array:
    """The zeros of the function that, times the entries, is best fitted on these poles."""
    basis = _basis(s, poles)
    rows = []
    for g, w in zip(entries.T, weights.T, strict=True):
        whole = w[:, None] * np.hstack([basis, -g[:, None] * basis, g[:, None]])
        n = basis.shape[1]
        rows.append(np.asarray(np.linalg.qr(np.vstack([whole.real, whole.imag]), mode="r"))[n:, n:])
    equations = np.vstack(rows)
    A, B, C, _ = _realized(poles, _solved(equations[:, :-1], equations[:, -1])[:, None], (1, 1), n)
    zeros = np.linalg.eigvals(A - B @ C) + 0j
    zeros = zeros[zeros.imag >= 0][np.argsort(abs(zeros[zeros.imag >= 0]))]
    allowed = np.cumsum(_unstable_counts(zeros)) <= unstable
    floor = 1e-6 * abs(zeros) + 1e-3 * abs(s[0])
    return (
        np.where(allowed & (zeros.real > 0), 1, -1) * np.clip(abs(zeros.real), floor, 1e3 * abs(s[-1]))
        + 1j * zeros.imag
    )


def _realized(poles: Array, residues: Array, shape: tuple[int, ...], unstable: int) -> System:
    """Gilbert's realization. An unstable pole gets no more states than are known to exist."""
    pairs = poles.imag > 0
    parts = [static(np.zeros(shape))]
    spare = unstable // max(int(_unstable_counts(poles).sum()), 1)
    whole = residues[: len(poles)] + 0j
    whole[pairs] += 1j * residues[len(poles) :]
    for pole, residue in zip(poles, whole.reshape(-1, *shape), strict=True):
        U, values, V = np.linalg.svd(residue if pole.imag else residue.real)
        rank = min(max(int((values > 1e-9 * values[0]).sum()), 1), spare if pole.real > 0 else len(values))
        C = U[:, :rank] * np.sqrt(values[:rank])
        B = np.sqrt(values[:rank, None]) * V[:rank]
        rates = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]] if pole.imag else [[pole.real]])
        B, C = (np.vstack([B.real, B.imag]), np.hstack([C.real, -C.imag])) if pole.imag else (B, C)
        parts.append((np.kron(rates, np.eye(rank)), B, C, np.zeros(shape)))
    A, B, C, _ = zip(*parts, strict=True)
    return diagonal(*A), np.vstack(B), np.hstack(C), np.zeros(shape)


def _unstable_counts(poles: Array) -> Array:
    """For each pole, the number of unstable poles that it stands for. A complex one stands for its pair."""
    multiplicities = np.where(poles.imag > 0, 2, 1)
    return np.where(poles.real > 0, multiplicities, 0)
