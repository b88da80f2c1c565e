"""A sparse pencil projected onto a growing subspace."""

import numpy as np

from ...checks import Array
from .pencil import Pencil

#: A unit vector this close to the subspace adds nothing to it.
DEFLATION = 1e-9
#: A Ritz value above this multiple of the fastest rate stands for an infinite eigenvalue.
INFINITE = 1e3
#: The number of columns up to which blocks of the basis are joined.
WIDEST = 32


class Projection:
    """``V'AV`` and ``V'EV`` for a real orthonormal V. Using V twice keeps a dissipative pencil stable."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.blocks = [np.zeros((pencil.size, 0))]
        self.A = self.E = np.zeros((0, 0))

    def extend(self, vectors: Array) -> Array:
        """Add the span of these columns and their conjugates. Returns the new basis vectors."""
        vectors = vectors / (np.linalg.norm(vectors, axis=0) + 1e-300)
        new = np.hstack([vectors.real, vectors.imag]) if vectors.dtype.kind == "c" else vectors
        for threshold in (
            DEFLATION,
            0.5,
        ):  # the second pass restores what normalizing has cost in orthogonality
            for block in self.blocks:
                new = new - block @ (block.T @ new)
            _, sizes, Vt = np.linalg.svd(np.linalg.qr(new, mode="r"), full_matrices=False)
            new = new @ (Vt[sizes > threshold].T / sizes[sizes > threshold])
            if not new.size:
                return new
        pencil = self.pencil
        images = [M @ new for M in (pencil.A, pencil.A.T, pencil.E, pencil.E.T)]
        # One pass over the basis serves all four.
        A_right, A_below, E_right, E_below = np.hsplit(self.coordinates(np.hstack(images)), 4)
        self.A = np.block([[self.A, A_right], [A_below.T, new.T @ images[0]]])
        self.E = np.block([[self.E, E_right], [E_below.T, new.T @ images[2]]])
        self.blocks.append(new)
        # A few wide blocks multiply faster than many narrow ones.
        while len(self.blocks) > 1 and self.blocks[-2].shape[1] <= self.blocks[-1].shape[1] < WIDEST:
            self.blocks[-2:] = [np.hstack(self.blocks[-2:])]
        return new

    def coordinates(self, X: Array) -> Array:
        """``V'X``."""
        return np.vstack([block.T @ X for block in self.blocks])

    def vectors(self, coordinates: Array) -> Array:
        """``V X``."""
        ends = np.cumsum([block.shape[1] for block in self.blocks])
        result = np.zeros((self.pencil.size, coordinates.shape[1]), coordinates.dtype)
        for block, part in zip(self.blocks, np.vsplit(coordinates, ends[:-1]), strict=True):
            result += block @ part
        return result

    def inverted(self, shift: float, B: Array) -> tuple[Array, Array]:
        """``inv(shift E - A)`` times E and times B. The first has the eigenvalues ``1 / (shift - pole)``.

        Directions that neither A nor E sees, as the pressure of a flow, are left out.
        """
        matrix = shift * self.E - self.A
        right = np.hstack([self.E, B])
        singular = self.pencil.may_have_infinite_modes
        if singular:
            both = np.linalg.lstsq(matrix, right, rcond=1e-14)[0]
        else:
            both = np.linalg.solve(matrix, right)
        return both[:, : len(matrix)], both[:, len(matrix) :]

    def poles(self, shift: float, eigenvalues: Array) -> Array:
        """The Ritz values for these eigenvalues of `inverted`; inf for those that stand for infinite ones."""
        finite = (
            abs(eigenvalues)
            * (INFINITE if self.pencil.may_have_infinite_modes else 1e9)
            * self.pencil.fastest
            > 1
        )
        return np.where(finite, shift - 1 / np.where(finite, eigenvalues, 1.0), np.inf)
