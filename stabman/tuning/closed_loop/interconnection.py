"""A diagram as one plant, with its blocks cut out and left to the gain."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...errors import InputError
from ...geometry.realizations import generic_gain
from ...geometry.structure import space_of
from ...linalg.dense import reachable
from ...linalg.domain import domain_of
from ...linalg.frequency.level_set import System
from ...systems.algebra import static, tustin
from ...systems.loop import Loop
from ...systems.realization import Realization
from ...systems.statespace import StateSpace
from ..blocks.block import Block
from ..blocks.variables import Slot, Variables
from ..diagram.signal_graph import Route, SignalGraph
from ..elements.delays import Delayed
from ..elements.measured import Tabulated
from ..elements.parts import Element, Stage, matrices_of, naming

#: The order of the Pade approximations in a diagram with up to two delays, and with more.
PADE_ORDERS = 6, 4


class Port(NamedTuple):
    """A stage that is approximated or perturbed, with the wire that it reads and the wire that it defines."""

    signal: str
    stage: Stage
    reads: slice
    defines: slice


class Interconnection:
    """Systems joined by wires. Each wire's value is its definition plus a disturbance.

    The first wires are the user's signals, and the next their definitions. The others join the stages of an
    element, or carry a block's states. If it is `cut`, the approximated stages are zero, and their ports
    are left for the exact ones to close.
    """

    def __init__(
        self, graph: SignalGraph, variables: Variables, opened: Array | None = None, *, cut: bool = False
    ) -> None:
        self.graph = graph
        self._cut = cut
        self.variables = variables
        self.domain = domain_of(graph.dt)
        count = graph.layout.size
        self._nodes: list[tuple[System, Array | slice, slice]] = []
        self._owners = [name for name, width in graph.layout.widths.items() for _ in range(width)] * 2
        self.ports: list[Port] = []
        self._u, self._y = (np.full(size, -1) for size in variables.shape)
        slots = {(slot.block, slot.use): slot for slot in variables.slots}
        uses = dict(zip(graph.blocks, graph.uses(), strict=True))
        delays = sum(
            len(np.unique(part.seconds)) for part in graph.parts.values() if isinstance(part, Delayed)
        )
        pade_order = max(PADE_ORDERS) if delays <= 2 else min(PADE_ORDERS)
        for name, part in graph.parts.items():
            source = graph.sources[name]
            place = graph.layout.place(name)
            definition = slice(count + place.start, count + place.stop)
            if isinstance(part, Block):
                self._add_block(name, slots[uses[name]], source, definition)
            elif isinstance(part, Element):
                with naming(f"the {type(part).__name__} element at {name!r}"):
                    self._add_chain(name, part.stages(graph.dt, pade_order), source, definition)
            else:
                self._nodes.append((matrices_of(part, len(source)), source, definition))
        # Each signal follows its definition, unless the loop is opened there.
        switches = np.ones(count) if opened is None else np.where(opened, 0.0, 1.0)
        self._nodes.append((static(np.diag(switches)), slice(count, 2 * count), slice(count)))
        self._join()

    @property
    def _idle_pole(self) -> float:
        """A plant needs a state, so a static diagram gets a stable one that nothing reaches."""
        return 0.0 if self.domain.discrete else -1.0

    def _wire(self, name: str, width: int) -> slice:
        self._owners += [name] * width
        return slice(len(self._owners) - width, len(self._owners))

    def _add_block(self, name: str, slot: Slot, source: Array, definition: slice) -> None:
        """The gain reads the block's input and its states, and drives its output and their rates."""
        n = slot.order
        dt = self.graph.dt
        reads = self._wire(name, len(source))
        rates = self._wire(name, n)
        states = self._wire(name, n)
        integrators = np.zeros((n, n)), np.eye(n), np.eye(n), np.zeros((n, n))
        self._nodes.append((static(np.eye(len(source))), source, reads))
        self._nodes.append(
            (tustin(integrators, float(dt)) if dt and slot.block.continuous else integrators, rates, states)
        )
        self._u[slot.rows] = np.r_[definition, rates]
        self._y[slot.columns] = np.r_[reads, states]

    def _add_chain(self, name: str, stages: list[Stage], source: Array, definition: slice) -> None:
        last = self._wire(name, len(source))
        self._nodes.append((static(np.eye(len(source))), source, last))
        for stage in stages:
            following = definition if stage is stages[-1] else self._wire(name, len(stage.system[3]))
            is_cut = self._cut and stage.exact is not None
            system = static(np.zeros_like(stage.system[3])) if is_cut else stage.system
            self._nodes.append((system, last, following))
            if stage.exact is not None or stage.perturbed:
                self.ports.append(Port(name, stage, last, following))
            last = following

    def _join(self) -> None:
        """Write the nodes as one matrix on the states and the wires, and solve for the wires."""
        n = max(sum(len(system[0]) for system, _, _ in self._nodes), 1)
        wires = len(self._owners)
        whole = np.zeros((n + wires, n + wires))
        first = 0
        whole[0, 0] = self._idle_pole
        for (A, B, C, D), source, target in self._nodes:
            states = slice(first, first + len(A))
            first = states.stop
            rows = slice(n + target.start if target.start else n, n + target.stop)
            if isinstance(source, slice):
                columns = slice(n + source.start, n + source.stop)
            else:
                columns = slice(n, n + source.shape[1])
                B = B @ source
                D = D @ source
            whole[states, states] = A
            whole[states, columns] = B
            whole[rows, states] = C
            whole[rows, columns] = D
        self._whole = whole
        direct = whole[n:, n:]
        reached = reachable(direct != 0)
        for loop in {tuple(np.flatnonzero(row).tolist()) for row in reached & reached.T if row.sum() > 1}:
            if abs(np.linalg.eigvals(direct[np.ix_(loop, loop)]) - 1).min() < 1e-10:
                names = " and ".join(dict.fromkeys(repr(self._owners[k]) for k in loop))
                raise InputError(
                    f"the algebraic loop through {names} is not well posed, as its gain is 1; check its "
                    f"signs, or add a filter"
                )
        D = np.linalg.inv(np.eye(wires) - direct) * reached
        C = D @ whole[n:, :n]
        # One more wire, which is nowhere, serves the ports of blocks that this diagram lacks.
        self._A = whole[:n, :n] + whole[:n, n:] @ C
        self._B = np.zeros((n, wires + 1))
        self._C = np.zeros((wires + 1, n))
        self._D = np.zeros((wires + 1,) * 2)
        self._B[:, :-1] = whole[:n, n:] @ D
        self._C[:-1] = C
        self._D[:-1, :-1] = D

    @lazy
    def _reach(self) -> Array:
        """Among the states and wires, what can reach what, once the blocks and perturbations are in."""
        n = len(self._A)
        links = np.pad(self._whole != 0, (0, 1))
        links[n:, n:][np.ix_(self._u, self._y)] |= generic_gain(self.variables.structure) != 0
        for port in self.ports:
            links[n:, n:][port.defines, port.reads] |= port.stage.perturbed or self._cut
        links[-1] = links[:, -1] = False
        return reachable(links)

    def affects(self, inputs: Array, outputs: Array) -> bool:
        """Whether anything that is tuned lies on a way between these wires."""
        reach = self._reach[len(self._A) :, len(self._A) :]
        rows, columns = space_of(self.variables.structure).positions
        reaches_an_output = reach[outputs][:, self._u[rows]].any(axis=0)
        hears_an_input = reach[self._y[columns]][:, inputs].any(axis=1)
        return bool((reaches_an_output & hears_an_input).any())

    def between(self, inputs: Array, outputs: Array) -> tuple[Array, list[Port]]:
        """The states and the ports that lie on a way between these wires."""
        n = len(self._A)
        used = self._reach[:, n + inputs].any(axis=1) & self._reach[n + outputs].any(axis=0)
        return np.flatnonzero(used[:n]), [
            port for port in self.ports if (used[n:][port.reads].any() and used[n:][port.defines].any())
        ]

    def plant(self, inputs: Array, outputs: Array, states: Array | None = None) -> Realization:
        """The plant with w on some wires and z from others, on all the states or some."""
        kept = np.arange(len(self._A)) if states is None else states
        A = self._A[np.ix_(kept, kept)]
        B = self._B[kept]
        C = self._C[:, kept]
        D = self._D
        u = self._u
        y = self._y
        if not len(A):
            A = np.full((1, 1), self._idle_pole)
            B = np.zeros((1, len(D)))
            C = np.zeros((len(D), 1))
        z = D[outputs]
        return Realization(
            A,
            B[:, u],
            C[y],
            D[y][:, u],
            B[:, inputs],
            C[outputs],
            z[:, inputs],
            z[:, u],
            D[y][:, inputs],
            self.domain,
        )


def routed(plant: Realization, inputs: Array, outputs: Array, direct: Array) -> Realization:
    """The plant with other combinations of its w and z."""
    return replace(
        plant,
        B1=plant.B1 @ inputs,
        C1=outputs @ plant.C1,
        D11=outputs @ plant.D11 @ inputs + direct,
        D12=outputs @ plant.D12,
        D21=plant.D21 @ inputs,
    )


def wires_of(*routes: Route) -> tuple[Array, Array]:
    """The wires that some routes disturb, and those that they read; the first, if there are none."""
    inputs = [np.count_nonzero(route.inputs, axis=1) for route in routes]
    outputs = [np.count_nonzero(route.outputs, axis=0) for route in routes]
    return _in_use(inputs), _in_use(outputs)


def _in_use(counts: list[Array]) -> Array:
    wires = np.flatnonzero(np.any(counts, axis=0))
    return wires if len(wires) else np.zeros(1, int)


def model_of_path(graph: SignalGraph, variables: Variables, K: Array, route: Route) -> StateSpace:
    """A route under a gain, as a system."""
    interconnection = Interconnection(graph, variables, route.opened)
    w, z = wires_of(route)
    states, ports = interconnection.between(w, z) if route.opened.any() else (None, interconnection.ports)
    for port in ports:
        if isinstance(port.stage.exact, Tabulated):
            raise InputError(
                f"the FrequencyResponse at {port.signal!r} has no state-space model; use frequency_response"
            )
    loop = Loop(
        routed(interconnection.plant(w, z, states), route.inputs[w], route.outputs[:, z], route.direct), K
    )
    if not loop.well_posed:
        raise ill_posed(graph)
    idle = len(loop.F) == 1 and not (loop.B1.any() or loop.C1.any()) and loop.stable
    return StateSpace(*(static(loop.D11) if idle else (loop.F, loop.B1, loop.C1, loop.D11)), dt=graph.dt)


def ill_posed(graph: SignalGraph) -> InputError:
    """The error for blocks whose values close an algebraic loop of gain 1."""
    return InputError(
        f"the algebraic loop through the block at {' or '.join(map(repr, graph.blocks))} is not well "
        f"posed; check its signs, or add a filter"
    )
