"""A sparse plant with an actuator at each node, and its loop under a sparse gain."""

import copy
import math

import numpy as np
import scipy.sparse

from ..caching import lazy
from ..checks import Array, Matrix, Sparse
from ..errors import InputError, Unsuited
from ..linalg.descriptor import INDEX_ABOVE_ONE
from ..linalg.domain import domain_of
from ..linalg.sparse.adi import (
    RATIO,
    SLOWEST,
    Ignored,
    Rollout,
    Scheme,
    algebraic_rows,
    continuous_scheme,
    level_of,
)
from ..linalg.sparse.factors import Factors, Singular
from ..linalg.sparse.fill import predicted_fill
from ..linalg.sparse.lanes import LANES, Precision
from ..linalg.sparse.solvers import Factoring
from ..linalg.sparse.stability import Decay, decay_of, gaussian_probes
from .matrices import MAX_DENSE_STATES, MAX_DENSIFIED_STATES, MAX_PORTS, is_zero
from .plant import Plant
from .statespace import StateSpace

#: Single precision is used if one solve in it has at most this relative error.
SINGLE_ERROR = 2e-5
#: The index is told from the resolvent at these multiples of the fastest rate.
FAR_OUT = 1e4, 1e6

ADVICE = (
    "A network takes a static gain with a sparse mask, in design_lqr, design_h2 and stabilize, and in "
    "lqr_problem with first-order optimizers"
)


def has_many_ports(plant: Plant) -> bool:
    """Whether a plant has more inputs or outputs than a reduced model can have."""
    inputs = sum(B.shape[1] for B in (plant.B1, plant.B) if B is not None)
    outputs = sum(C.shape[0] for C in (plant.C1, plant.C) if C is not None)
    return max(inputs, outputs) > MAX_PORTS


def is_network(plant: object) -> bool:
    """Whether neither the dense methods nor a reduced model can take a plant."""
    return (
        isinstance(plant, Plant)
        and scipy.sparse.issparse(plant.A)
        and plant.n_states > MAX_DENSIFIED_STATES
        and has_many_ports(plant)
    )


def not_for_networks(feature: str) -> InputError:
    """The error for what a network cannot have."""
    return InputError(
        f"{feature} is not available for a network, as that is known only through random probes. {ADVICE}. "
        f"For anything else, use method='dense', which takes up to {MAX_DENSE_STATES} states"
    )


def by_rows(matrix: Matrix) -> Sparse:
    """A plant's matrix as a sparse one."""
    return scipy.sparse.csr_array(matrix.shape if is_zero(matrix) else matrix)


def sparse_closed_loop(plant: Plant, K: Sparse) -> StateSpace:
    """A network's system from w to z. Without them, w adds to each input and z is y."""
    A, B, C = map(by_rows, (plant.A, plant.B, plant.C))
    B1 = B if plant.B1 is None else by_rows(plant.B1)
    C1 = C if plant.C1 is None else by_rows(plant.C1)
    D11 = None if plant.D11 is None else by_rows(plant.D11)
    if plant.D21 is not None:
        B1 = B1 - B @ K @ by_rows(plant.D21)
    if plant.D12 is not None:
        C1 = C1 - by_rows(plant.D12) @ K @ C
    if D11 is not None:
        D11 = D11 - by_rows(plant.D12) @ K @ by_rows(plant.D21)
    return StateSpace(A - B @ K @ C, B1, C1, D11, dt=plant.dt, E=plant.E)


class Network:
    """The matrices of a plant without feedthrough, whose E is invertible or of index 1."""

    def __init__(self, A: Sparse, B: Sparse, C: Sparse, E: Sparse, dt: float | bool) -> None:
        self.A = A
        self.B = B
        self.C = C
        self.E = E
        self.dt = dt
        self.domain = domain_of(dt)
        self.size = A.shape[0]
        self.algebraic = algebraic_rows(E)
        #: Whether the zero rows of E are all that it lacks of full rank.
        self.is_semi_explicit = True
        #: The size of its loops' LU factors, once the pattern of the gain is known.
        self.factoring = Factoring()
        #: The factor by which each of the plant's equations has been multiplied.
        self.row_scale = np.ones(self.size)
        #: The modes that are set aside, one of each pair, and the directions that they take.
        self.set_aside: tuple[complex, ...] = ()
        self.ignored: Ignored | None = None

    @classmethod
    def of(cls, plant: Plant) -> "Network":
        """The checked network of a plant."""
        if not is_zero(plant.D):
            raise Unsuited("a network must have D = 0; pass the input through a fast filter, as a state")
        E = scipy.sparse.eye_array(plant.n_states) if plant.E is None else plant.E
        A, B, E = map(by_rows, (plant.A, plant.B, E))
        if plant.E is None:
            return cls(A, B, by_rows(plant.C), E, plant.dt)
        # The residual of the ADI iteration is E x. With rows of like size it tells of every node alike.
        masses = abs(E).sum(axis=1)
        scale = 1 / np.where(masses > 0, masses, 1.0)
        A, B, E = (by_rows(scipy.sparse.diags_array(scale) @ X) for X in (A, B, E))
        network = cls(A, B, by_rows(plant.C), E, plant.dt)
        network.row_scale = scale
        network._require_index_one()
        return network

    def without(self, modes: tuple[complex, ...], ignored: Ignored | None) -> "Network":
        """A copy of the network in which these modes are set aside."""
        network = copy.copy(self)
        network.set_aside, network.ignored = modes, ignored
        return network

    def _require_index_one(self) -> None:
        """Refuse an E of index above 1. Only then does the resolvent grow with s."""
        constraints = scipy.sparse.diags_array(self.algebraic.astype(float)) @ self.A
        self.is_semi_explicit = _magnification(self.E + constraints) < 1e12
        if self.is_semi_explicit:
            return
        fastest = abs(self.A).max() / (abs(self.E).max() or 1.0)
        near, far = (
            _magnification(fraction * fastest * self.E - self.A, scaled=False) for fraction in FAR_OUT
        )
        if not far < 3 * near:
            raise InputError(INDEX_ABOVE_ONE)
        if self.dt:
            raise Unsuited(
                "in discrete time, each algebraic equation of a network needs a zero row of E; "
                "transform the equations so that they have one"
            )

    @property
    def masses(self) -> Array:
        """The size of each row of E. An algebraic equation counts as infinitely heavy."""
        return np.where(self.algebraic, math.inf, abs(self.E).sum(axis=1))

    @lazy
    def rate(self) -> float:
        """The size of a typical eigenvalue, from two steps through the graph; 1 in discrete time."""
        if self.dt:
            return 1.0
        masses = self.masses
        sizes = abs(self.A)
        squares = sizes @ (sizes.sum(axis=1) / masses) / masses
        return math.sqrt(np.median(squares[squares > 0])) / 2 if squares.any() else 1.0

    def part(self, A: Sparse, states: Array) -> "Network":
        """Some of the states under another state matrix, without inputs or outputs. E must be diagonal."""
        A, E = (matrix[states][:, states] for matrix in (A, self.E))
        part = Network(A, self.B[states][:, :0], self.C[:0][:, states], E, self.dt)
        part.factoring = Factoring(A.nnz, predicted_fill(A))
        return part


def _magnification(matrix: Sparse, *, scaled: bool = True) -> float:
    """How much the inverse enlarges a generic vector; with `scaled`, in units that even out the matrix."""
    try:
        factors = Factors(matrix, np.float64)
    except Singular:
        return math.inf
    sizes = abs(matrix)
    rows = sizes.sum(axis=1) if scaled else np.ones(matrix.shape[0])
    columns = sizes.T @ (1 / rows) if scaled else rows
    generic = np.repeat((rows * np.cos(np.arange(len(rows)) ** 2.0))[:, None], LANES, axis=1)
    return float(np.nan_to_num(abs(columns * factors.solve(generic)[:, 0]).max(), nan=math.inf))


class NetworkLoop:
    """The loop ``F = A - B K C``, shifted so that it is stable when its growth is below `shift`."""

    def __init__(self, network: Network, K: Sparse, shift: float = 0.0) -> None:
        self.network = network
        self.K = K
        self.shift = shift
        self.state_gain = K @ network.C
        F = network.A - network.B @ self.state_gain
        #: In discrete time the shift divides F, and so a change of the gain.
        self.scale = 1 / (1 + shift) if network.dt else 1.0
        self._F = self.scale * F if network.dt else F - shift * network.E
        self._schemes: dict[Precision, Scheme] = {}

    def scheme(self, precision: Precision) -> Scheme:
        """The steps of its ADI iteration."""
        if precision not in self._schemes:
            network = self.network
            build = Rollout if network.dt else continuous_scheme
            scheme = build(self._F, network.E, precision, network.factoring)
            scheme.lowest_level = level_of(SLOWEST * network.rate)
            if network.ignored is not None:
                scheme.ignored = Ignored(*(basis.astype(precision) for basis in network.ignored))
            self._schemes[precision] = scheme
        return self._schemes[precision]

    def decay(
        self,
        random: np.random.Generator,
        level: int | None = None,
        *,
        precision: Precision = np.float64,
        steps: int | None = None,
        deadline: float = math.inf,
    ) -> Decay:
        """Test the shifted loop's stability on Gaussian probes.

        The result's growth is the unshifted loop's.
        """
        network = self.network
        W = gaussian_probes(network.E, random, is_semi_explicit=network.is_semi_explicit).astype(
            precision, copy=False
        )
        found = decay_of(
            self.scheme(precision),
            W,
            level_of(network.rate) if level is None else level,
            steps=steps,
            deadline=deadline,
        )
        return found._replace(growth=self.unshifted(found.growth))

    def unshifted(self, growth: float) -> float:
        """Convert a growth of the shifted loop to the growth of the loop without the shift."""
        if self.network.dt:
            return (1 + max(growth, -1.0)) * (1 + self.shift) - 1
        return growth + self.shift

    def precision(self, level: int) -> Precision:
        """Single precision if it solves this loop's ADI steps accurately enough, and otherwise double
        precision.
        """
        network = self.network
        if network.dt and not network.algebraic.any():
            return np.float32
        if network.dt or not network.is_semi_explicit:
            return np.float64
        level = self.scheme(np.float32).affordable(level)
        matrix = self._F - RATIO**level * network.E
        W = gaussian_probes(network.E, np.random.default_rng(0))
        try:
            factors = self.scheme(np.float32).stage(level).factors
        except Singular:
            return np.float64
        # One step of iterative refinement gives the error.
        V = factors.solve(W.astype(np.float32))
        error = factors.solve((W - matrix @ V).astype(np.float32))
        return np.float32 if np.linalg.norm(error) <= SINGLE_ERROR * np.linalg.norm(V) else np.float64
