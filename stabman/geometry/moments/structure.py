"""The structure of a gain that has a matrix for each mode."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse

from ...checks import Array, as_array
from ...errors import InputError
from ..gram import Solver
from ..structure import Structure, StructureLike, as_structure, space_of
from ..subspace import Subspace


class StackedSpace(Subspace):
    """The stacks whose matrices each lie in a space of their own."""

    def __init__(self, parts: Sequence[Subspace]) -> None:
        self.parts = parts
        starts = parts[0].size * np.arange(len(parts))
        free, coupled = (
            np.concatenate([getattr(part, name) + start for part, start in zip(parts, starts, strict=True)])
            for name in ("free", "coupled")
        )
        blocks = [scipy.sparse.csr_array(part.block) for part in parts if part.block is not None]
        block = scipy.sparse.block_diag(blocks, "csr") if blocks else None
        super().__init__((len(parts), *parts[0].shape), free, coupled, block)

        plain = np.cumsum([0, *(len(part.free) for part in parts)])
        tied = plain[-1] + np.cumsum([0, *(part.dimension - len(part.free) for part in parts)])
        #: The indices of each mode's coordinates.
        self.places = [np.r_[plain[k] : plain[k + 1], tied[k] : tied[k + 1]] for k in range(len(parts))]

    def restricted(self, free: Array) -> "StackedSpace":
        """The part of a mask that has only these entries."""
        size = self.parts[0].size
        pieces = np.split(free % size, np.searchsorted(free, size * np.arange(1, len(self.parts))))
        return StackedSpace([Subspace(self.parts[0].shape, piece) for piece in pieces])

    def solver(self, of_mode: Callable[[int, Subspace], Solver]) -> Solver:
        """The solver of a form that couples no two modes."""
        solvers = [of_mode(k, part) for k, part in enumerate(self.parts)]

        def solve(covector: Array) -> Array:
            vector = np.empty_like(covector)
            for own, place in zip(solvers, self.places, strict=True):
                vector[place] = own(covector[place])
            return vector

        return solve

    def assembled(self, of_mode: Callable[[int, Subspace], Array]) -> Array:
        """The block-diagonal matrix of a form that couples no two modes."""
        matrix = np.zeros((self.dimension, self.dimension))
        for k, (part, place) in enumerate(zip(self.parts, self.places, strict=True)):
            matrix[np.ix_(place, place)] = of_mode(k, part)
        return matrix


def as_stacked_structure(structure: StructureLike | None, shape: tuple[int, ...]) -> Structure:
    """One structure holds in every mode. A list of structures, or a stack of masks, has one for each."""
    *modes, m, p = shape
    if not modes:
        return as_structure(structure, (m, p))
    if isinstance(structure, Structure) and structure.shape == shape:
        return structure
    is_listed = isinstance(structure, list | tuple) and any(isinstance(each, Structure) for each in structure)
    if is_listed or (
        not isinstance(structure, Structure | None) and as_array("structure", structure).ndim == 3
    ):
        parts = [as_structure(each, (m, p)) for each in structure]  # type: ignore[union-attr]
        if len(parts) != modes[0]:
            raise InputError(f"structure has {len(parts)} modes; expected {modes[0]}, or one for all")
    else:
        parts = [as_structure(structure, (m, p))] * modes[0]
    return Structure(
        StackedSpace([space_of(part) for part in parts]), np.array([part.offset for part in parts])
    )
