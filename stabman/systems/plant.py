"""The plant that a controller is designed for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from ..checks import Array, Matrix, MatrixLike, OptionalMatrix, as_count, as_positive, as_weight
from ..errors import InputError
from ..linalg.dense import semidefinite_root
from ..linalg.domain import as_sample_time, held
from .matrices import (
    MAX_DENSIFIED_STATES,
    Immutable,
    dense,
    feedthrough,
    require_dense,
    side_matrix,
    state_matrices,
    without_mass,
)
from .moments.noise import ModalPlant, Noise, NoisyPlant, not_covered
from .statespace import StateSpace, SystemLike, as_state_space
from .weights import sparse_root

BLOCKS = ("A", "B", "C", "D", "E", "B1", "C1", "D11", "D12", "D21")


class Plant(Immutable):
    r"""A linear plant, to be closed by ``u = -K y``.

    .. math:: E \dot x = A x + B_1 w + B u

    .. math:: z = C_1 x + D_{11} w + D_{12} u, \qquad y = C x + D_{21} w + D u

    Parameters
    ----------
    A, B : array_like
        The dynamics and the control input. A may be scipy.sparse. The plant keeps read-only copies.
    C : array_like, optional
        The measurement. None is state feedback, and the attribute is then the identity.
    D, D11, D12, D21 : array_like, optional
        The feedthroughs, zero by default. The attribute is None where the block's channel is missing.
    dt : float or True
        0 for continuous time; True or the sample time for discrete time.
    E : array_like, optional
        The mass matrix; the identity by default. A singular E must be given as a scipy.sparse matrix.
    B1, C1 : array_like, optional
        The disturbance w and the performance output z of H2 and H-infinity design.

    Raises
    ------
    InputError
        If the shapes do not fit, or an entry is not a finite real number.

    See Also
    --------
    load_plant, StateSpace, close_loop

    Examples
    --------
    >>> plant = stabman.Plant([[0, 1], [0, 0]], B=[0, 1])  # a double integrator
    >>> plant.with_lqg_channels()
    Plant(states=2, controls=1, measurements=2, disturbances=3, performance_outputs=3, dt=0.0)
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Array
    E: OptionalMatrix
    B1: OptionalMatrix
    C1: OptionalMatrix
    D11: OptionalMatrix
    D12: OptionalMatrix
    D21: OptionalMatrix
    dt: float | bool

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None = None,
        D: MatrixLike | None = None,
        *,
        dt: float | bool = 0,
        E: MatrixLike | None = None,
        B1: MatrixLike | None = None,
        C1: MatrixLike | None = None,
        D11: MatrixLike | None = None,
        D12: MatrixLike | None = None,
        D21: MatrixLike | None = None,
    ) -> None:
        A, E = state_matrices(A, E)
        n = A.shape[0]
        if C is None:
            C = scipy.sparse.eye_array(n) if scipy.sparse.issparse(A) else np.eye(n)
        B = side_matrix("B", B, rows=n)
        C = side_matrix("C", C, columns=n)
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
            if missing:
                blocks[name] = None
            else:
                blocks[name] = feedthrough(name, value, blocks[output].shape[0], blocks[source].shape[1])
        self.__dict__.update(blocks, dt=as_sample_time(dt))

    @classmethod
    def from_system(
        cls, system: SystemLike, n_measurements: int | None = None, n_controls: int | None = None
    ) -> Plant:
        """Make a plant from a python-control system, a scipy.signal system or a `StateSpace`.

        Parameters
        ----------
        system : system
            The system from ``(w, u)`` to ``(z, y)``.
        n_measurements : int, optional
            The number of outputs, counted from the last, that are y. By default all are.
        n_controls : int, optional
            The number of inputs, counted from the last, that are u. By default all are.

        Returns
        -------
        Plant
            The plant, in the system's time domain.
        """
        system = as_state_space(system)
        outputs, inputs = system.D.shape
        p = outputs if n_measurements is None else as_count("n_measurements", n_measurements, 1)
        m = inputs if n_controls is None else as_count("n_controls", n_controls, 1)
        if p > outputs or m > inputs:
            raise InputError(
                f"n_measurements={p} and n_controls={m} do not fit a system with {outputs} outputs and "
                f"{inputs} inputs; give at most those numbers"
            )
        z = outputs - p
        w = inputs - m
        B = system.B
        C = system.C
        D = system.D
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

    def with_lq_channels(self, Q: MatrixLike, R: MatrixLike) -> Plant:
        """Set ``B1 = I`` and ``z = (Q^1/2 x, R^1/2 u)``, so that the squared H2 norm is the LQR cost.

        For a large sparse plant the roots are sparse factors, and ``B1 = E``.

        Parameters
        ----------
        Q, R : array_like
            The weights of the state and of the input.

        Returns
        -------
        Plant
            The plant with these channels in place of its own w and z.
        """
        n, m = self.n_states, self.n_controls
        if n > MAX_DENSIFIED_STATES and scipy.sparse.issparse(self.A):
            roots = scipy.sparse.block_diag([sparse_root("Q", Q, n), sparse_root("R", R, m)], "csc")
            B1 = scipy.sparse.eye_array(n) if self.E is None else self.E
            return replaced(self, B1=B1, C1=roots[:, :n], D11=None, D12=roots[:, n:], D21=None)
        roots = scipy.linalg.block_diag(
            semidefinite_root(as_weight("Q", Q, n)), semidefinite_root(as_weight("R", R, m))
        )
        return replaced(self, B1=np.eye(n), C1=roots[:, :n], D11=None, D12=roots[:, n:], D21=None)

    def with_lqg_channels(
        self,
        Q: MatrixLike | None = None,
        R: MatrixLike | None = None,
        W: MatrixLike | None = None,
        V: MatrixLike | None = None,
    ) -> Plant:
        """The plant whose squared H2 norm is the LQG cost, in place of its own w and z.

        The defaults give the normalized problem: w disturbs each input and each measurement, and
        ``z = (C x, u)``.

        Parameters
        ----------
        Q, R : array_like, optional
            The weights of the state and of the input; by default ``C'C`` and I.
        W, V : array_like, optional
            The covariances of the noise on the state and on the measurements; by default ``B B'`` and I. A
            matrix Q or W of another size than the state's may be that of the outputs, or of the inputs.
        """
        n, m, p = self.n_states, self.n_controls, self.n_measurements
        if max(m, p) >= n:
            require_dense(self.A, "with_lqg_channels under state feedback")

        def root(name: str, weight: MatrixLike | None, size: int) -> Array:
            return np.eye(size) if weight is None else semidefinite_root(as_weight(name, weight, size))

        def of_state(name: str, weight: MatrixLike | None, ports: Array) -> Array:
            if weight is None or (len(ports) != n and np.shape(weight)[:1] == (len(ports),)):  # type: ignore[arg-type]
                return root(name, weight, len(ports)) @ ports
            require_dense(self.A, f"a {name} on the whole state")
            return root(name, weight, n)

        z = scipy.linalg.block_diag(of_state("Q", Q, dense(self.C)), root("R", R, m))
        w = scipy.linalg.block_diag(of_state("W", W, dense(self.B).T).T, root("V", V, p))
        return replaced(self, B1=w[:n], C1=z[:, :n], D11=None, D12=z[:, n:], D21=w[n:])

    def with_noise(self, noise: Noise) -> NoisyPlant:
        """Add multiplicative noise, so that A is ``A + sum(d_l dA_l)`` and B is ``B + sum(d_l dB_l)``.

        The d_l are independent white noises of unit variance. In continuous time they are read in Ito's
        sense.

        Parameters
        ----------
        noise : list of (dA, dB)
            One pair for each noise. Either matrix of a pair may be None.

        Returns
        -------
        NoisyPlant
            A plant for `design_lqr`, which makes it stable in the mean square.

        Examples
        --------
        >>> plant = stabman.Plant(1.2, 1, dt=True).with_noise([(0.3, None), (None, 1.1)])
        >>> stabman.design_lqr(plant, 1, 1).gain.round(4)
        array([[0.5207]])
        """
        return NoisyPlant(self, noise)

    def with_integrators(self, C: MatrixLike | None = None) -> Plant:
        """Add the integrals of ``C x`` as the last states and measurements, for tracking.

        In discrete time the integral is the sum times the sample time. To follow a constant reference r, the
        controller integrates ``C x - r``.

        Parameters
        ----------
        C : array_like, optional
            The outputs to integrate. By default they are the measurements y.

        Returns
        -------
        Plant
            The augmented plant.
        """
        n = self.n_states
        rows = dense(self.C if C is None else side_matrix("C", C, columns=n))
        k = len(rows)
        step = float(self.dt) or 1.0

        def grown(X: Matrix, below: Array, corner: float) -> Matrix:
            whole = scipy.sparse.block_array(
                [[X, None], [below, corner * scipy.sparse.eye_array(k)]], format="csc"
            )
            return whole if scipy.sparse.issparse(X) else whole.toarray()

        def fed(X: Matrix, direct: Array) -> Array:
            return np.vstack([dense(X), step * direct if C is None else np.zeros((k, X.shape[1]))])

        return replaced(
            self,
            A=grown(self.A, step * rows, float(bool(self.dt))),
            B=fed(self.B, self.D),
            C=grown(self.C, 0 * rows, 1.0),
            E=None if self.E is None else grown(self.E, 0 * rows, 1.0),
            B1=None if self.B1 is None else fed(self.B1, self.D21),
            C1=None if self.C1 is None else np.pad(dense(self.C1), ((0, 0), (0, k))),
            **{
                name: np.pad(X, ((0, k), (0, 0)))
                for name in ("D", "D21")
                if (X := getattr(self, name)) is not None
            },
        )

    def discretized(self, dt: float) -> Plant:
        """Sample a continuous-time plant, with u and w held between the samples.

        Parameters
        ----------
        dt : float
            The sample time.

        Returns
        -------
        Plant
            The plant in discrete time.
        """
        if self.dt:
            raise InputError(
                f"the plant is already in discrete time, with dt={self.dt}; "
                "use it as it is, or sample the continuous plant"
            )
        dt = as_positive("dt", dt)
        p, m = self.D.shape
        require_dense(self.A, "discretized")
        A, B, C, D = without_mass(self.E, self.A, *joint_blocks(self))
        system = StateSpace(*held(A, B, dt), C, D, dt=dt)
        return Plant.from_system(system, p, m)

    def dual(self, *, output_feedback: bool = False) -> Plant:
        """Make the dual plant ``(A', C')``, whose state feedback gains are transposed observer gains.

        The channels w and z change places. `design_kalman` designs an estimator in this way.

        Parameters
        ----------
        output_feedback : bool
            Whether the dual plant measures ``B' x`` in place of its whole state. Its closed loop under K' is
            then the transpose of this plant's under K.

        Returns
        -------
        Plant
            The dual plant.
        """
        names = {"A": "A", "E": "E", "B": "C", "B1": "C1", "C1": "B1", "D11": "D11", "D12": "D21"}
        names |= {"C": "B", "D": "D", "D21": "D12"} if output_feedback else {}
        blocks = {new: X.T for new, old in names.items() if (X := getattr(self, old)) is not None}
        return Plant(**blocks, dt=self.dt)

    def __repr__(self) -> str:
        sizes = f"states={self.n_states}, controls={self.n_controls}, measurements={self.n_measurements}"
        if self.B1 is not None:
            sizes += f", disturbances={self.B1.shape[1]}"
        if self.C1 is not None:
            sizes += f", performance_outputs={self.C1.shape[0]}"
        return f"Plant({sizes}, dt={self.dt})"


#: A `Plant`, or a system all of whose inputs and outputs are u and y.
PlantLike: TypeAlias = Plant | SystemLike
#: One plant, or several that one controller must serve.
Plants: TypeAlias = PlantLike | Sequence[PlantLike]


def as_plant(plant: PlantLike) -> Plant:
    """A `Plant`, or the plant of a system all of whose inputs and outputs are u and y."""
    if isinstance(plant, Plant):
        return plant
    if isinstance(plant, ModalPlant):
        raise not_covered("this")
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


def replaced(plant: Plant, **changes: MatrixLike | None) -> Plant:
    """The plant with other blocks."""
    blocks: dict[str, OptionalMatrix] = {name: getattr(plant, name) for name in BLOCKS} | changes
    return Plant(**blocks, dt=plant.dt)


def joint_blocks(plant: Plant) -> tuple[Array, Array, Array]:
    """B, C and D from ``(w, u)`` to ``(z, y)``."""
    B = np.hstack([dense(M) for M in (plant.B1, plant.B) if M is not None])
    C = np.vstack([dense(M) for M in (plant.C1, plant.C) if M is not None])
    D = np.zeros((len(C), B.shape[1]))
    z = len(C) - plant.n_measurements
    w = B.shape[1] - plant.n_controls
    places = D[:z, :w], D[:z, w:], D[z:, :w], D[z:, w:]
    for block, place in zip((plant.D11, plant.D12, plant.D21, plant.D), places, strict=True):
        if block is not None:
            place[...] = block
    return B, C, D
