"""A state-space form of a transfer matrix, checked against the matrix. python-control needs slycot for it."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ...checks import Array, as_array
from ...errors import InputError, warn
from ...linalg.dense import EPS
from ...linalg.domain import Domain, format_eigenvalue
from ...linalg.frequency.level_set import System
from ..response import response_at_points
from .copies import Chain, without_copies
from .roots import Polynomial, Root, coincide, degree_of, given_roots, growth_of, roots_of
from .sections import Factored, chained

#: The relative change of the response that dropping the copies of a stable pole may cause. Kept copies do no
#: harm.
COPY_TOLERANCE = 2e-9
#: A realization gets a warning if the relative error of its response is above this.
DISAGREEMENT = 1e-6


def from_polynomials(numerator: ArrayLike, denominator: ArrayLike, domain: Domain) -> Factored:
    """Factor one entry of a transfer matrix, given by coefficients with the highest power first."""
    top = np.trim_zeros(as_array("a numerator", numerator).ravel(), "f")
    bottom = np.trim_zeros(as_array("a denominator", denominator).ravel(), "f")
    if not len(bottom):
        raise InputError("a denominator is zero; give it a nonzero coefficient")
    if not len(top):
        return Factored([], [], 0.0)
    entry = Factored(roots_of(top, domain), roots_of(bottom, domain), top[0] / bottom[0])
    points = _points([entry], domain)
    polynomials = (Polynomial(top), Polynomial(bottom))
    values = [np.array([p.taylor(x, 1)[0] for x in points]) for p in polynomials]
    with np.errstate(all="ignore"):  # the polynomials themselves may overflow far out
        doubt = sum(
            np.array([p.doubts(x, 1)[0] for x in points]) / abs(v)
            for p, v in zip(polynomials, values, strict=True)
        )
        errors = abs(entry.at(points) * (values[1] / values[0]) - 1) - 100 * doubt
    _check(errors[np.isfinite(errors)].max(initial=0.0))
    return entry


def from_roots(zeros: ArrayLike, poles: ArrayLike, gain: ArrayLike, domain: Domain) -> Factored:
    """One entry of a transfer matrix, given by its zeros, poles and gain."""
    factor = as_array("the gain", gain).item()
    if not factor:
        return Factored([], [], 0.0)
    return Factored(given_roots("zeros", zeros, domain), given_roots("poles", poles, domain), factor)


def realize(entries: Sequence[Sequence[Factored]], domain: Domain) -> System:
    """``(A, B, C, D)`` for entries indexed by output and input, without common factors or copies of poles."""
    shape = len(entries), len(entries[0])
    for i, j in np.ndindex(shape):
        if degree_of(entries[i][j].zeros) > degree_of(entries[i][j].poles):
            raise InputError(f"it is improper from input {j} to output {i}; add a filter pole")
    listed = _with_shared_poles([_cancelled(entry, domain) for row in entries for entry in row], domain)
    parts = [chained(entry, domain) for entry in listed]
    A = scipy.linalg.block_diag(*(part[0] for part in parts))
    B = np.vstack([part[1] * np.eye(shape[1])[k % shape[1]] for k, part in enumerate(parts)])
    C = np.hstack([np.eye(shape[0])[:, [k // shape[1]]] * part[2] for k, part in enumerate(parts)])
    D = np.reshape([part[3] for part in parts], shape)
    points = _points(listed, domain)
    given = np.transpose([entry.at(points) for entry in listed]).reshape(-1, *shape)
    counts = Counter(pole for entry in listed for pole in {root.value for root in entry.poles})
    chain = Chain(A, B, C, _block_poles(A, list(counts)))
    error = _errors(chain, D, points, given)
    for pole in [pole for pole, count in counts.items() if count > 1]:
        smaller = without_copies(chain, pole)
        if len(smaller.A) < len(chain.A):
            worse = _errors(smaller, D, points, given)
            if growth_of(pole, domain) >= -4 * EPS * abs(pole) or worse <= max(2 * error, COPY_TOLERANCE):
                chain = smaller
                error = worse
    _check(_errors(chain, D, points, given, floor=1e-6))
    return chain.A, chain.B, chain.C, D


def _cancelled(entry: Factored, domain: Domain) -> Factored:
    zeros = list(entry.zeros)
    poles = []
    for pole in entry.poles:
        if (zero := next((zero for zero in zeros if coincide(pole, zero, domain)), None)) is None:
            poles.append(pole)
            continue
        zeros.remove(zero)
        if growth_of(pole.value, domain) > 4 * EPS * abs(pole.value):
            warn(
                f"the unstable pole at {format_eigenvalue(pole.value)} cancels against a zero, and is "
                "left out. If the real system has that mode, no controller stabilizes it"
            )
    return Factored(zeros, poles, entry.gain)


def _with_shared_poles(entries: list[Factored], domain: Domain) -> list[Factored]:
    """The entries with poles that are one to rounding made equal, to the best known of them."""
    known: list[Root] = []
    for pole in sorted((pole for entry in entries for pole in entry.poles), key=lambda pole: pole.doubt):
        if not any(coincide(pole, other, domain) for other in known):
            known.append(pole)
    return [
        Factored(
            zeros, [next(other for other in known if coincide(pole, other, domain)) for pole in poles], gain
        )
        for zeros, poles, gain in entries
    ]


def _block_poles(A: Array, poles: list[complex]) -> Array:
    labels = A.diagonal().astype(complex)
    for k in np.flatnonzero(A.diagonal(-1)):
        near = complex(A[k, k], math.sqrt(-A[k, k + 1] * A[k + 1, k]))
        labels[k : k + 2] = poles[int(abs(np.array(poles) - near).argmin())]
    return labels


def _points(entries: list[Factored], domain: Domain) -> Array:
    """Points of the stability boundary at the time scale of each pole, and none of them on a root."""
    poles = np.array([root.value for entry in entries for root in entry.poles] or [0.5], complex)
    rates = abs(domain.as_continuous(poles))
    if rates.any():
        rates = np.unique(np.round(4 * np.log10(rates[rates > 0]))) / 4
    else:
        rates = np.zeros(1)
    frequencies = 1.0123 * 10 ** np.concatenate([rates, [rates[0] - 1, rates[-1] + 1]])
    return domain.boundary(frequencies.clip(max=0.99 * domain.highest_frequency))


def _errors(chain: Chain, D: Array, points: Array, given: Array, floor: float = 0.0) -> float:
    """The largest relative error of an entry. Below `floor` times its highest gain, that level counts."""
    ours = response_at_points((chain.A, chain.B, chain.C, D), points)
    sizes = np.maximum(abs(given), floor * abs(given).max(axis=0))
    sizes = np.where(sizes > 0, sizes, sizes.max(axis=(1, 2), keepdims=True))
    return float((abs(ours - given) / (sizes + 1e-300)).max())


def _check(error: float) -> None:
    if not error <= DISAGREEMENT:
        warn(
            f"the state-space form differs from the transfer function by up to {error:.1e} of its gain; "
            "build the model in state space, or give its zeros and poles"
        )
