"""The linear constraint ``D11 - D12 K D21 = 0``, which a finite H2 norm needs in continuous time."""

import numpy as np

from ...checks import Array
from ...errors import InputError
from ...geometry.structure import Structure, space_of, with_equations
from ...linalg.dense import norm
from ...systems.dynamic import without_feedthrough
from ...systems.forms import feedthroughs
from ...systems.plant import Plant

_IMPOSSIBLE = (
    "the H2 norm is infinite for every controller{}: in continuous time it needs D11 - D12 K D21 = 0, and no "
    "gain satisfies that. Filter w or z so that D11 vanishes, or use design_hinf"
)


def finite_h2_structure(structure: Structure, plant: Plant, order: int) -> Structure:
    """The gains of the structure that leave no direct path from w to z; the same object if all do."""
    if plant.dt:
        return structure
    D11, D12, D21, D = feedthroughs(plant)
    D12 = np.pad(D12, ((0, 0), (0, order)))
    D21 = np.pad(D21, ((0, order), (0, 0)))
    D = np.pad(D, (0, order))
    inputs = D12.any(axis=0) | D.any(axis=0)
    outputs = D21.any(axis=1) | D.any(axis=1)
    (U1, s1, V1), (U2, s2, V2) = _thin(D12), _thin(D21)
    if norm(D11 - U1 @ (U1.T @ D11 @ V2.T) @ V2) > 1e-12 * norm(D11):
        raise InputError(_IMPOSSIBLE.format(""))
    if not len(s1) or not len(s2):
        return structure
    X = U1.T @ D11 @ V2.T / np.outer(s1, s2)  # the constraint is V1 inv(I + K D) K U2 = X
    if not D.any():
        left = V1
        right = U2
        values = X
    elif len(s1) == inputs.sum():
        left = V1
        right = U2 - D @ V1.T @ X
        values = X
    elif len(s2) == outputs.sum():
        left = V1 - X @ U2.T @ D
        right = U2
        values = X
    else:
        return _with_feedthrough(structure, V1, U2, X, D)
    coefficients = np.einsum("ai,jb->abij", left, right).reshape(values.size, *structure.shape)
    narrowed = with_equations(structure, coefficients, values.ravel())
    if narrowed is None:
        raise InputError(_IMPOSSIBLE.format(" of this structure"))
    return structure if narrowed.dimension == structure.dimension else narrowed


def _with_feedthrough(structure: Structure, V1: Array, U2: Array, X: Array, D: Array) -> Structure:
    """With D and two singular blocks the constraint is not linear, so the structure must already imply it."""
    random = np.random.default_rng(0)
    for _ in range(2):
        K = structure.offset + space_of(structure).matrix(random.standard_normal(structure.dimension))
        effective = without_feedthrough(K, D)
        if effective is None or norm(V1 @ effective @ U2 - X) > 1e-10 * (norm(effective) + norm(X)):
            raise InputError(
                "a finite H2 norm needs D11 - D12 inv(I + K D) K D21 = 0, "
                "which is not linear in K for this plant; "
                "use strictly_proper=True or a structure that implies it"
            )
    return structure


def _thin(D: Array) -> tuple[Array, Array, Array]:
    """The singular value decomposition without its zeros; zero rows and columns stay exactly zero."""
    U, values, Vt = np.linalg.svd(D, full_matrices=False)
    rank = int((values > 1e-13 * values.max(initial=0.0)).sum())
    return U[:, :rank] * D.any(axis=1, keepdims=True), values[:rank], Vt[:rank] * D.any(axis=0)
