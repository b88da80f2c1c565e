"""A plant in the forms that the numerical methods take, and the way back."""

import numpy as np
import scipy.sparse

from ..checks import Array, frozen
from ..errors import InputError
from ..linalg.domain import domain_of
from .matrices import is_large, require_dense, without_mass
from .plant import BLOCKS, Plant, joint_blocks
from .realization import Realization
from .sampled import Sampled, require_few_ports


def realization_of(plant: Plant) -> Realization:
    """The dense blocks with E = I. They are computed once, and kept with the plant."""
    if (kept := vars(plant).get("_realization")) is None:
        require_dense(plant.A, "this operation")
        A, B, C, D = without_mass(plant.E, plant.A, *joint_blocks(plant))
        if not len(A):
            raise InputError(
                "E leaves the plant without dynamics; expected at least one differential equation"
            )
        kept = vars(plant)["_realization"] = _split(plant, A, B, C, D)
    return kept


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
    z = len(C) - plant.n_measurements
    w = B.shape[1] - plant.n_controls
    blocks = (A, B[:, w:], C[z:], D[z:, w:], B[:, :w], C[:z], D[:z, :w], D[:z, w:], D[z:, :w])
    A, B, C, D, B1, C1, D11, D12, D21 = (frozen(np.ascontiguousarray(block)) for block in blocks)
    return Realization(A, B, C, D, B1, C1, D11, D12, D21, domain_of(plant.dt))
