"""The stacked matrices of a plant's modes, and the chain that leads through them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ...caching import lazy
from ...checks import MAX_ENTRIES, Array, Sparse, as_count
from ...errors import InputError
from ...linalg.domain import Domain, domain_of
from ...linalg.equations.moments import Chain
from ..forms import realization_of
from ..matrices import dense
from ..realization import state_scale
from .noise import ModalPlant, NoisyPlant, not_covered
from .plants import JumpPlant, PeriodicPlant


@dataclass(frozen=True, eq=False)
class MomentSystem:
    """A plant's modes as stacks of matrices.

    A and B have the shape ``(terms, modes, n, .)``, with the nominal term first. C has no axis of terms.
    """

    A: Array
    B: Array
    C: Array
    chain: Chain
    #: The probability that each mode is the first.
    initial: Array
    #: Whether a gain has one matrix for all the modes.
    is_common: bool
    #: A controller has no states here.
    order = 0

    @property
    def domain(self) -> Domain:
        """Continuous or discrete time."""
        return self.chain.domain

    @property
    def modes(self) -> int:
        """The number of modes, or of steps times modes over a horizon."""
        return len(self.C)

    @property
    def gain_shape(self) -> tuple[int, ...]:
        """The shape of a gain: one matrix if it is common to all modes, and otherwise a stack."""
        own = self.B.shape[-1], self.C.shape[1]
        return own if self.is_common else (self.modes, *own)

    @property
    def needs_iterations(self) -> bool:
        """Whether noise or jumps keep its equations from being solved directly."""
        kind = self.chain.kind
        return kind != "horizon" and (len(self.A) > 1 or (kind == "jumps" and self.modes > 1))

    @lazy
    def measures_state(self) -> bool:
        """Whether C is the identity in each mode."""
        n = self.C.shape[-1]
        return self.C.shape[1] == n and bool((np.eye(n) == self.C).all())

    @lazy
    def units(self) -> Array:
        """The units in which the states are of like size."""
        A, B = (abs(X).max(axis=(0, 1)) for X in (self.A, self.B))
        return state_scale(A, B, abs(self.C).max(axis=0))

    @lazy
    def is_visited(self) -> Array:
        """Which modes ever occur."""
        links = scipy.sparse.csr_matrix(self.chain.T > 0)
        hops = scipy.sparse.csgraph.dijkstra(
            links, indices=np.flatnonzero(self.initial), unweighted=True, min_only=True
        )
        return np.isfinite(hops)

    def shifted(self, shift: float) -> "MomentSystem":
        """The system whose loops are stable when ours have a growth below `shift`."""
        return self._with_chain(self.chain.shifted(shift))

    def _with_chain(self, chain: Chain) -> "MomentSystem":
        system = replace(self, chain=chain)
        vars(system).update(units=self.units, measures_state=self.measures_state)
        return system

    def state_feedback(self) -> "MomentSystem":
        """The system whose controller knows the whole state, and the mode."""
        n = self.C.shape[-1]
        return replace(self, C=np.broadcast_to(np.eye(n), (self.modes, n, n)), is_common=False)

    def without_noise(self) -> "MomentSystem":
        """The nominal terms alone."""
        return replace(self, A=self.A[:1], B=self.B[:1])


def moment_system(plant: ModalPlant, discount: float, horizon: int | None, common_gain: bool) -> MomentSystem:
    """The system of checked arguments. Over a horizon each step has its modes, one step after another."""
    domain = domain_of(plant.dt)
    count = len(plant.modes)
    T, initial = _transitions(plant)
    layer = count if isinstance(plant, JumpPlant) else 1
    places = np.arange(count)
    if horizon is None:
        chain = Chain("cycle" if isinstance(plant, PeriodicPlant) and count > 1 else "jumps", T, domain)
    else:
        if horizon * layer * plant.n_states**2 > MAX_ENTRIES / 10:
            raise InputError(
                f"a horizon of {horizon} steps with {plant.n_states} states would take gigabytes; "
                "give a shorter horizon, or none for the steady gain"
            )
        steps = scipy.sparse.kron(scipy.sparse.eye_array(horizon, k=1), T if layer > 1 else [[1.0]], "csr")
        chain = Chain("horizon", scipy.sparse.csr_array(steps), domain, layer=layer)
        places = np.arange(horizon * layer) % count
        initial = np.pad(initial[:layer], (0, len(places) - layer))

    terms = 1 + max(len(mode.noise) for mode in plant.modes)
    known = {id(mode): _matrices(mode, terms) for mode in dict.fromkeys(plant.modes)}
    A, B, C = zip(*(known[id(plant.modes[k])] for k in places), strict=True)
    chain = replace(chain, log_discount=math.log(discount))
    stacks = stacked(A).swapaxes(0, 1), stacked(B).swapaxes(0, 1), stacked(C)
    return MomentSystem(*stacks, chain, initial, common_gain or len(C) == 1)


def stacked(matrices: Sequence[Array]) -> Array:
    """A stack along a new first axis. If all are the same object, it is a read-only view of that one."""
    first = matrices[0]
    is_repeated = len(matrices) > 1 and all(each is first for each in matrices)
    return np.broadcast_to(first, (len(matrices), *first.shape)) if is_repeated else np.array(matrices)


def without_an_end(system: MomentSystem, plant: ModalPlant) -> MomentSystem:
    """The plant as it really runs: without a discount, and with the gains of a horizon repeated for ever."""
    if system.chain.kind != "horizon":
        return replace(system, chain=replace(system.chain, log_discount=0.0))
    if system.is_common:
        return moment_system(plant, 1.0, None, True)
    layer = system.chain.layer
    T = scipy.sparse.kron(
        _cyclic(system.modes // layer), _transitions(plant)[0] if layer > 1 else [[1.0]], "csr"
    )
    return replace(
        system, chain=Chain("jumps" if layer > 1 else "cycle", scipy.sparse.csr_array(T), system.domain)
    )


def _transitions(plant: ModalPlant) -> tuple[Sparse, Array]:
    """T, and the distribution of the first mode."""
    if isinstance(plant, JumpPlant):
        return scipy.sparse.csr_array(plant.transitions), plant.initial
    count = len(plant.modes)
    return _cyclic(count) if plant.dt else scipy.sparse.csr_array((1, 1)), np.eye(1, count).ravel()


def _cyclic(count: int) -> Sparse:
    modes = np.arange(count)
    return scipy.sparse.csr_array((np.ones(count), (modes, (modes + 1) % count)))


def _matrices(mode: NoisyPlant, terms: int) -> tuple[Array, Array, Array]:
    """A mode's A and B with their noise terms, padded with zeros to `terms`, and its C. E is divided out."""
    plant = mode.nominal
    nominal = realization_of(plant)
    if len(nominal.A) < plant.n_states:
        raise not_covered("a singular E")
    A = np.zeros((terms, *nominal.A.shape))
    B = np.zeros((terms, *nominal.B.shape))
    A[0] = nominal.A
    B[0] = nominal.B
    for k, pair in enumerate(mode.noise, 1):
        A[k], B[k] = pair if plant.E is None else (np.linalg.solve(dense(plant.E), X) for X in pair)
    return A, B, nominal.C


def as_discount(discount: float | None) -> float:
    """Check the keyword ``discount``. None stands for 1."""
    if discount is None:
        return 1.0
    if (
        isinstance(discount, bool)
        or not isinstance(discount, int | float | np.number)
        or not 0 < discount <= 1
    ):
        raise InputError(
            f"discount must be a factor in (0, 1], for each step or unit of time, not {discount!r}"
        )
    return float(discount)


def as_horizon(horizon: int | None, dt: float | bool) -> int | None:
    """Check the keyword ``horizon``, which needs discrete time."""
    if horizon is not None and not dt:
        raise InputError("a horizon counts steps, so it needs discrete time; use plant.discretized(dt)")
    return None if horizon is None else as_count("horizon", horizon, 1)
