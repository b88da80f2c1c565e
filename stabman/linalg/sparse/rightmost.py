"""The least stable eigenvalues of a sparse pencil: a search for candidates, and ARPACK to confirm them."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse.linalg

from ...checks import Array
from ...errors import StabmanError
from ..domain import Domain, format_eigenvalue
from .pencil import Pencil
from .projection import Projection

#: From a shift s to the shift used, and the map ``x -> inv(s E - A) E x`` there.
Inverter = Callable[[complex], tuple[complex, Callable[[Array], Array]]]

#: ARPACK's basis sizes, one attempt each.
BASES = (20, 60, 160)
#: The Krylov steps that the search takes at each of its shifts.
STEPS = 14
MAX_SHIFTS = 6


def nearest_modes(
    invert: Inverter, size: int, shift: complex, count: int, tolerance: float
) -> tuple[Array, Array]:
    """The finite eigenvalues nearest to a shift, nearest first, and their vectors."""
    shift, apply = invert(shift)
    start = apply(apply(np.cos(np.arange(size) ** 2.0) + 0j))  # two steps remove the infinite modes
    operator = scipy.sparse.linalg.LinearOperator((size, size), apply, dtype=complex)
    for basis in BASES:
        try:
            values, vectors = scipy.sparse.linalg.eigs(
                operator, count, v0=start, ncv=min(basis, size), maxiter=30, tol=tolerance
            )
        except scipy.sparse.linalg.ArpackError:
            continue
        order = [k for k in np.argsort(-abs(values)) if abs(values[k]) > 1e-12 * abs(values).max()]
        return shift - 1 / values[order], vectors[:, order]
    raise StabmanError(
        f"ARPACK did not converge near {format_eigenvalue(complex(shift))}, "
        f"even with a basis of {BASES[-1]}, "
        "so stability could not be decided; scale the states more evenly, or reduce the model"
    )


def confirmed_modes(
    invert: Inverter, size: int, domain: Domain, candidates: Iterable[complex], floor: float
) -> tuple[Array, Array]:
    """The eigenvalues next to the candidates, with their vectors.

    A candidate is dismissed if the eigenvalue nearest to it is far off, and has a growth below `floor`.
    """
    values = np.zeros(0, complex)
    vectors = np.zeros((size, 0), complex)
    for candidate in candidates:
        scale = abs(complex(domain.as_continuous(np.array([candidate]))[0]))
        if (abs(values - candidate) <= 1e-4 * scale).any():
            continue
        shift = candidate + 1e-4 * scale * domain.outward(candidate).item()
        rough = complex(nearest_modes(invert, size, shift, 1, 1e-2)[0][0])
        growths = domain.growth(np.array([rough, candidate]))
        if growths[0] < floor and abs(rough - candidate) > (growths[1] - floor) / 2 + 1e-2 * scale:
            continue
        # From afar the nearest eigenvalues all look alike, so the shift closes in before digits count.
        for _ in range(MAX_SHIFTS):
            if abs(rough - shift) <= abs(complex(domain.as_continuous(np.array([rough]))[0])) * 1.5:
                break
            shift = rough + (shift - rough) / 30
            rough = complex(nearest_modes(invert, size, shift, 1, 1e-2)[0][0])
        found, modes = nearest_modes(invert, size, shift, 1, 1e-11)
        values = np.append(values, np.where(found.imag < 0, found.conj(), found))
        vectors = np.hstack([vectors, modes])
    return values, vectors


def open_inverter(pencil: Pencil) -> Inverter:
    """The `Inverter` of a plant's own pencil, without feedback."""

    def invert(s: complex) -> tuple[complex, Callable[[Array], Array]]:
        resolvent = pencil.resolvent(s)
        return resolvent.s, lambda x: resolvent(pencil.E @ x)

    return invert


def search(pencil: Pencil, slowest: float) -> Array:
    """Ritz values, the best converged first, from a random vector and real shifts across all time scales.

    A mode that no input reaches shows here, if it stands apart from the stable ones.
    """
    projection = Projection(pencil)
    decades = np.log10(pencil.fastest / slowest)
    rates = np.geomspace(pencil.fastest, slowest, int(np.clip(1.5 * decades, 2, 16)))
    if pencil.domain.discrete:
        shifts = np.concatenate([1 + 1.1 * rates, -1 - 1.1 * rates[:3]])
    else:
        shifts = 1.1 * rates
    vector = np.cos(np.arange(pencil.size) ** 2.0)[:, None]
    for number, shift in enumerate(shifts):
        resolvent = pencil.resolvent(shift)
        for step in range(STEPS):
            vector = resolvent(pencil.E @ vector).real
            if number == 0 and step <= 1:
                continue
            new = projection.extend(vector)
            if new.size:
                vector = new
    shift = shifts[len(rates) // 2]
    values, coordinates = np.linalg.eig(projection.inverted(shift, np.zeros((len(projection.A), 0)))[0])
    poles = projection.poles(shift, values)
    kept = np.isfinite(poles) & (poles.imag >= 0)
    kept[kept] = pencil.is_unstable(poles[kept])
    modes = np.hstack(projection.blocks) @ coordinates[:, kept]
    poles = poles[kept]
    residuals = np.linalg.norm(pencil.A @ modes - pencil.E @ modes * poles, axis=0) / (
        np.linalg.norm(pencil.E @ modes, axis=0) + 1e-300
    )
    return poles[np.argsort(residuals / (abs(poles) + slowest))]
