"""A plant in the forms that the numerical methods take, and the way back."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..checks import Array, frozen
from ..errors import InputError, Unsuited
from ..linalg.descriptor import IMPROPER, INDEX_ABOVE_ONE, divide
from ..linalg.domain import domain_of
from .matrices import MAX_DENSE_STATES, dense, is_large, require_dense, without_mass
from .plant import BLOCKS, Plant, joint_blocks, replaced
from .realization import Realization
from .sampled import Sampled, require_few_ports


def realization_of(plant: Plant) -> Realization:
    """The dense blocks with E = I. They are computed once, and kept with the plant."""
    if (kept := vars(plant).get("_realization")) is None:
        require_dense(plant.A, "this operation")
        A, B, C, D = without_mass(plant.E, plant.A, *joint_blocks(plant))
        kept = vars(plant)["_realization"] = _split(plant, A, B, C, D)
    return kept


def require_densifiable(states: int) -> None:
    """Refuse a sparse plant that is too large to be made dense."""
    if states > MAX_DENSE_STATES:
        raise Unsuited(
            f"the plant has {states} states, and dense matrices may have up to {MAX_DENSE_STATES}; "
            "reduce the model"
        )


def dense_form(plant: Plant) -> Plant:
    """A plant that the dense methods take: a large sparse one is made dense, and its E is divided out."""
    if not is_large(plant.A):
        return plant
    require_densifiable(plant.n_states)
    return plant_of(_split(plant, *without_mass(plant.E, plant.A, *joint_blocks(plant))), plant.dt)


def has_algebraic_states(plant: object) -> bool:
    """Whether it is a `Plant` with a singular E. That must be small enough to be made dense."""
    if not isinstance(plant, Plant) or not scipy.sparse.issparse(plant.E):
        return False
    return divide(dense(plant.E), np.zeros((plant.n_states, 1))) is None


class Eliminated(NamedTuple):
    """A plant without algebraic equations. Its state z gives ``x = states z + inputs u``."""

    plant: Plant
    states: Array
    inputs: Array
    #: The matrix that takes an initial x to the initial z.
    start: Array


def without_algebraic_states(plant: Plant) -> Eliminated:
    """The differential part of a plant whose index is at most 1."""
    n, m = plant.B.shape
    B, C, D = joint_blocks(plant)
    E = np.eye(n) if plant.E is None else dense(plant.E)
    # An initial state acts as an impulse through E, and the whole state is read as further outputs.
    wide = np.hstack([E, B]), np.vstack([np.eye(n), C]), np.pad(D, ((n, 0), (n, 0)))
    try:
        A, B, C, D = without_mass(plant.E, plant.A, *wide)
    except InputError as error:
        raise InputError(INDEX_ABOVE_ONE) if error.args == (IMPROPER,) else error from None
    if len(A) < np.linalg.matrix_rank(_equilibrated(E)):
        raise InputError(INDEX_ABOVE_ONE)
    regular = plant_of(_split(plant, A, B[:, n:], C[n:], D[n:, n:]), plant.dt)
    return Eliminated(regular, C[:n], D[:n, -m:], B[:, :n])


def _equilibrated(E: Array) -> Array:
    """The matrix with rows, and then columns, of like size. Its rank does not depend on their units."""
    for axis in (1, 0):
        sizes = abs(E).max(axis=axis, keepdims=True)
        E = E / np.where(sizes > 0, sizes, 1.0)
    return E


def discounted(plant: Plant, discount: float) -> Plant:
    """The plant whose undiscounted quadratic costs equal the given plant's discounted ones."""
    if discount == 1:
        return plant
    if plant.dt:
        return replaced(plant, A=discount**0.5 * plant.A, B=discount**0.5 * plant.B)
    E = scipy.sparse.eye_array(plant.n_states) if plant.E is None else plant.E
    return replaced(plant, A=plant.A + math.log(discount) / 2 * E)


def plant_of(realization: Realization, dt: float | bool) -> Plant:
    """A plant of our own making, whose blocks need no checks."""
    plant = object.__new__(Plant)
    blocks = {name: getattr(realization, name, None) for name in BLOCKS}
    blocks = {name: block if block is not None and block.size else None for name, block in blocks.items()}
    vars(plant).update(blocks, dt=dt, _realization=realization)
    return plant


def sampled_of(plant: Plant) -> Sampled:
    """The sparse system from ``(w, u)`` to ``(z, y)``."""
    inputs, outputs = (
        sum(M.shape[k] for M in pair if M is not None)
        for k, pair in ((1, (plant.B1, plant.B)), (0, (plant.C1, plant.C)))
    )
    require_few_ports(inputs, outputs, plant.n_states)
    A, E = (M if M is None else scipy.sparse.csc_array(M) for M in (plant.A, plant.E))
    return Sampled(A, E, *joint_blocks(plant), domain_of(plant.dt))


def feedthroughs(plant: Plant) -> tuple[Array, Array, Array, Array]:
    """D11, D12, D21 and D, with what the algebraic equations of a descriptor plant add."""
    if not is_large(plant.A):
        blocks = realization_of(plant)
        return blocks.D11, blocks.D12, blocks.D21, blocks.D
    D = sampled_of(plant).feedthrough
    p, m = plant.D.shape
    return D[:-p, :-m], D[:-p, -m:], D[-p:, :-m], D[-p:, -m:]


def with_matrices(plant: Plant, A: Array, B: Array, C: Array, D: Array) -> Plant:
    """The plant of another dense system from ``(w, u)`` to ``(z, y)``."""
    if not len(A):  # a plant needs a state, so it gets an idle one
        A = np.full((1, 1), 0.0 if plant.dt else -1.0)
        B = np.zeros((1, D.shape[1]))
        C = np.zeros((len(D), 1))
    return plant_of(_split(plant, A, B, C, D), plant.dt)


def _split(plant: Plant, A: Array, B: Array, C: Array, D: Array) -> Realization:
    if not len(A):
        raise InputError("E leaves the plant without dynamics; expected at least one differential equation")
    z = len(C) - plant.n_measurements
    w = B.shape[1] - plant.n_controls
    blocks = (A, B[:, w:], C[z:], D[z:, w:], B[:, :w], C[:z], D[:z, :w], D[:z, w:], D[z:, :w])
    A, B, C, D, B1, C1, D11, D12, D21 = (frozen(np.ascontiguousarray(block)) for block in blocks)
    return Realization(A, B, C, D, B1, C1, D11, D12, D21, domain_of(plant.dt))
