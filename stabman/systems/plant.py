"""The plant that a controller is designed for."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..caching import lazy
from ..checks import Array, as_count, as_weight, frozen
from ..errors import InputError
from ..linalg.dense import semidefinite_root
from ..linalg.domain import Domain, as_sample_time, domain_of
from .matrices import (
    Immutable,
    dense,
    feedthrough,
    is_large,
    require_dense,
    side_matrix,
    state_matrices,
    without_mass,
)
from .realization import Realization
from .sampled import Sampled, require_few_ports
from .statespace import as_state_space

BLOCKS = ("A", "B", "C", "D", "E", "B1", "C1", "D11", "D12", "D21")


class Plant(Immutable):
    """A linear plant, to be closed by ``u = -K y``::

        E x' = A x + B1 w + B u
           z = C1 x + D11 w + D12 u
           y = C x + D21 w + D u

    Parameters
    ----------
    A, B : array_like
        A may be scipy.sparse. The plant keeps read-only copies of all its matrices.
    C : array_like, optional
        None is state feedback; the attribute is then the identity.
    dt : float or True
        0 for continuous time; True or the sample time for discrete time.
    E : array_like, optional
        None stands for the identity. A singular E must be given as a scipy.sparse matrix.
    B1, C1 : array_like, optional
        The disturbance w and the performance output z of H2 and H-infinity design.
    D, D11, D12, D21 : array_like, optional
        Zero if left out. The attribute is None where the block's channel is missing.
    """

    A: Any
    B: Any
    C: Any
    D: Array
    E: Any
    B1: Any
    C1: Any
    D11: Any
    D12: Any
    D21: Any
    dt: float | bool

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any = None,
        D: Any = None,
        *,
        dt: float | bool = 0,
        E: Any = None,
        B1: Any = None,
        C1: Any = None,
        D11: Any = None,
        D12: Any = None,
        D21: Any = None,
    ) -> None:
        A, E = state_matrices(A, E)
        n = A.shape[0]
        if C is None:
            C = scipy.sparse.eye_array(n) if scipy.sparse.issparse(A) else np.eye(n)
        B, C = side_matrix("B", B, rows=n), side_matrix("C", C, columns=n)
        for name, matrix, what in (("A", A, "state"), ("B", B, "input"), ("C", C, "measurement")):
            if 0 in matrix.shape:
                raise InputError(f"{name} has shape {matrix.shape}; expected at least one {what}")
        B1 = None if B1 is None else side_matrix("B1", B1, rows=n)
        C1 = None if C1 is None else side_matrix("C1", C1, columns=n)
        blocks = {"A": A, "B": B, "C": C, "E": E, "B1": B1, "C1": C1}
        for name, value, output, source in (
            ("D", D, "C", "B"),
            ("D11", D11, "C1", "B1"),
            ("D12", D12, "C1", "B"),
            ("D21", D21, "C", "B1"),
        ):
            missing = [side for side in (output, source) if blocks[side] is None]
            if missing and value is not None:
                raise InputError(f"{name} is given without {missing[0]}; give that too, as zeros if need be")
            blocks[name] = (
                None
                if missing
                else feedthrough(name, value, blocks[output].shape[0], blocks[source].shape[1])
            )
        self.__dict__.update(blocks, dt=as_sample_time(dt))

    @classmethod
    def from_system(
        cls, system: Any, n_measurements: int | None = None, n_controls: int | None = None
    ) -> "Plant":
        """The plant of a python-control or scipy.signal system, or of a `StateSpace`.

        The last `n_measurements` outputs are y and the last `n_controls` inputs are u; the others
        are z and w. By default all of them are y and u.
        """
        system = as_state_space(system)
        outputs, inputs = system.D.shape
        p = outputs if n_measurements is None else as_count("n_measurements", n_measurements, 1)
        m = inputs if n_controls is None else as_count("n_controls", n_controls, 1)
        if p > outputs or m > inputs:
            raise InputError(
                f"n_measurements={p} and n_controls={m} do not fit a system with {outputs} outputs and "
                f"{inputs} inputs"
            )
        z, w, B, C, D = outputs - p, inputs - m, system.B, system.C, system.D
        channels = {"B1": B[:, :w], "C1": C[:z], "D11": D[:z, :w], "D12": D[:z, w:], "D21": D[z:, :w]}
        present = {name: block for name, block in channels.items() if 0 not in block.shape}
        return cls(system.A, B[:, w:], C[z:], D[z:, w:], dt=system.dt, E=system.E, **present)

    @property
    def n_states(self) -> int:
        """The length of x."""
        return self.A.shape[0]

    @property
    def n_controls(self) -> int:
        """The length of u: a gain's number of rows."""
        return self.B.shape[1]

    @property
    def n_measurements(self) -> int:
        """The length of y: a gain's number of columns."""
        return self.C.shape[0]

    def with_lq_channels(self, Q: Any, R: Any) -> "Plant":
        """The plant with ``B1 = I`` and ``z = (Q^1/2 x, R^1/2 u)`` in place of its own w and z."""
        require_dense(self.A, "with_lq_channels")
        n, m = self.n_states, self.n_controls
        roots = scipy.linalg.block_diag(
            semidefinite_root(as_weight("Q", Q, n)), semidefinite_root(as_weight("R", R, m))
        )
        return self._replace(B1=np.eye(n), C1=roots[:, :n], D11=None, D12=roots[:, n:], D21=None)

    def with_lqg_channels(self) -> "Plant":
        """The normalized LQG plant: w disturbs each input and each measurement, and ``z = (C x, u)``."""
        n, m, p = self.n_states, self.n_controls, self.n_measurements
        if max(m, p) >= n:
            require_dense(self.A, "with_lqg_channels under state feedback")
        return self._replace(
            B1=np.hstack([dense(self.B), np.zeros((n, p))]),
            C1=np.vstack([dense(self.C), np.zeros((m, n))]),
            D11=None,
            D12=np.eye(p + m, m, -p),
            D21=np.eye(p, m + p, m),
        )

    def __repr__(self) -> str:
        sizes = f"states={self.n_states}, controls={self.n_controls}, measurements={self.n_measurements}"
        if self.B1 is not None:
            sizes += f", disturbances={self.B1.shape[1]}"
        if self.C1 is not None:
            sizes += f", performance_outputs={self.C1.shape[0]}"
        return f"Plant({sizes}, dt={self.dt})"

    def _replace(self, **changes: Any) -> "Plant":
        return Plant(**{**{name: getattr(self, name) for name in (*BLOCKS, "dt")}, **changes})

    @property
    def _domain(self) -> Domain:
        return domain_of(self.dt)

    def _joint(self) -> tuple[Array, Array, Array]:
        """B, C and D from ``(w, u)`` to ``(z, y)``."""
        B = np.hstack([dense(M) for M in (self.B1, self.B) if M is not None])
        C = np.vstack([dense(M) for M in (self.C1, self.C) if M is not None])
        D = np.zeros((len(C), B.shape[1]))
        z, w = len(C) - self.n_measurements, B.shape[1] - self.n_controls
        for block, place in (
            (self.D11, D[:z, :w]),
            (self.D12, D[:z, w:]),
            (self.D21, D[z:, :w]),
            (self.D, D[z:, w:]),
        ):
            if block is not None:
                place[...] = block
        return B, C, D

    def _feedthroughs(self) -> tuple[Array, Array, Array, Array]:
        """D11, D12, D21 and D, with what the algebraic equations of a small descriptor plant add."""
        if not is_large(self.A):
            blocks = self._realization
            return blocks.D11, blocks.D12, blocks.D21, blocks.D
        D, (p, m) = self._sampled().feedthrough, self.D.shape
        return D[:-p, :-m], D[:-p, -m:], D[-p:, :-m], D[-p:, -m:]

    def _sampled(self) -> Sampled:
        """The sparse system from ``(w, u)`` to ``(z, y)``."""
        inputs, outputs = (
            sum(M.shape[k] for M in pair if M is not None)
            for k, pair in ((1, (self.B1, self.B)), (0, (self.C1, self.C)))
        )
        require_few_ports(inputs, outputs, self.n_states)
        A, E = (M if M is None else scipy.sparse.csc_array(M) for M in (self.A, self.E))
        return Sampled(A, E, *self._joint(), self._domain)

    def _with_matrices(self, A: Array, B: Array, C: Array, D: Array) -> "Plant":
        """The plant of a dense system with the inputs and outputs of `_joint`."""
        if not len(A):  # a plant needs a state, so it gets an idle one
            A, B, C = (
                np.full((1, 1), 0.0 if self.dt else -1.0),
                np.zeros((1, D.shape[1])),
                np.zeros((len(D), 1)),
            )
        return Plant._from_realization(self._split(A, B, C, D), self.dt)

    def _split(self, A: Array, B: Array, C: Array, D: Array) -> Realization:
        """The realization of a system with the inputs and outputs of `_joint`."""
        z, w = len(C) - self.n_measurements, B.shape[1] - self.n_controls
        blocks = (A, B[:, w:], C[z:], D[z:, w:], B[:, :w], C[:z], D[:z, :w], D[:z, w:], D[z:, :w])
        A, B, C, D, B1, C1, D11, D12, D21 = (frozen(np.ascontiguousarray(block)) for block in blocks)
        return Realization(A, B, C, D, B1, C1, D11, D12, D21, self._domain)

    @lazy
    def _realization(self) -> Realization:
        require_dense(self.A, "this operation")
        A, B, C, D = without_mass(self.E, self.A, *self._joint())
        if not len(A):
            raise InputError(
                "E leaves the plant without dynamics; expected at least one differential equation"
            )
        return self._split(A, B, C, D)

    @classmethod
    def _from_realization(cls, realization: Realization, dt: float | bool) -> "Plant":
        """A plant of our own making, whose blocks need no checks."""
        plant = object.__new__(cls)
        blocks = {name: getattr(realization, name, None) for name in BLOCKS}
        blocks = {name: block if block is not None and block.size else None for name, block in blocks.items()}
        plant.__dict__.update(blocks, dt=dt, _realization=realization)
        return plant


def as_plant(plant: Any) -> Plant:
    """A `Plant`, or the plant of a system all of whose inputs and outputs are u and y."""
    if isinstance(plant, Plant):
        return plant
    if isinstance(plant, np.ndarray | list | tuple | dict | str) or plant is None:
        raise InputError(f"expected a Plant, not {type(plant).__name__}; build one with Plant(A, B, C)")
    return Plant.from_system(plant)


def require_channels(plant: Plant, purpose: str) -> None:
    """Raise unless the plant has both w and z."""
    missing = [
        name
        for name, M in (("disturbance w (B1)", plant.B1), ("performance output z (C1)", plant.C1))
        if M is None
    ]
    if missing:
        raise InputError(
            f"{purpose} needs the channel from w to z, "
            f"and the plant has no {' and no '.join(missing)}. Give B1 and "
            "C1, or use plant.with_lq_channels(Q, R), plant.with_lqg_channels() or "
            "Plant.from_system(system, n_measurements, n_controls)"
        )
