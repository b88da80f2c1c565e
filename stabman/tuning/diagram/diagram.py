"""A block diagram, as its user writes it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TypeAlias, cast

from ...errors import InputError
from ...linalg.domain import same_sample_time
from ...systems.matrices import Immutable
from ...systems.plant import PlantLike, as_plant, joint_blocks
from ...systems.statespace import StateSpace
from ..blocks.block import Block
from ..blocks.variables import Variables
from ..closed_loop.interconnection import Interconnection, model_of_path
from ..elements.parts import Part, PartLike, as_part, naming, sample_time_of, shape_of
from .layout import Wiring, layout_of
from .signal_graph import SignalGraph, middle_of, path_between, ranges_of
from .sums import Signals, parsed

#: A sum, a list of sums that are stacked, or a system and what drives it.
DefinitionLike: TypeAlias = Signals | tuple[PartLike, Signals]


class Diagram(Immutable):
    """A block diagram, in which each keyword defines a signal.

    A system is a number, an array, a `StateSpace`, a `Plant` (from u to y), a python-control or scipy.signal
    system, one of the `blocks`, or an element such as `delayed`. A name that nothing defines is an external
    input. Widths are inferred, and the signs are those written.

    Any signal can be a goal's input or output. As an input it is a disturbance added to the signal's
    definition, and as an output it is read after that. So from "u" to "u" is the sensitivity at u.

    Parameters
    ----------
    **signals : str or (system, str)
        The definition of each signal: a sum such as ``"r - y"``, or a system and the sum that drives it.

    Attributes
    ----------
    dt : float or True
        The sample time of the systems; 0 for continuous time.
    widths : dict
        The number of entries of each signal, the external inputs too.

    Raises
    ------
    InputError
        If a sum cannot be parsed, the widths do not fit, or an algebraic loop is ill-posed.

    See Also
    --------
    tune, delayed

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> loop.transfer("r", "y").A
    array([[-2.]])
    """

    widths: dict[str, int]
    dt: float | bool
    _graph: SignalGraph

    def __init__(self, /, **signals: DefinitionLike) -> None:
        if not signals:
            raise InputError(
                "a Diagram needs at least one signal, as in Diagram(y=(plant, 'u'), u=(blocks.PI(), 'r - y'))"
            )
        parts, wirings = {}, {}
        for name, definition in signals.items():
            paired = (
                isinstance(definition, tuple | list)
                and len(definition) == 2
                and not isinstance(definition[0], str)
            )
            system, source = cast(tuple[PartLike, Signals], definition if paired else (1.0, definition))
            if not paired and not isinstance(definition, str | list | tuple):
                raise InputError(
                    f"the signal {name!r} needs an input: write {name}=(system, 'u'), or a sum such as 'r "
                    f"- y'"
                )
            with naming(f"the signal {name!r}"):
                parts[name] = as_part(system)
            wirings[name] = Wiring(parsed(source, f"the signal {name!r}"), shape_of(parts[name]))
        layout, dt = layout_of(wirings), _sample_time(parts)
        sources = {name: layout.matrix(wiring.sums, name) for name, wiring in wirings.items()}
        graph = SignalGraph(layout, parts, sources, dt)
        vars(self).update(widths=dict(layout.widths), dt=dt, _graph=graph)
        Interconnection(
            graph.at(middle_of(ranges_of([graph]))), Variables(graph.uses())
        )  # what is wrong shows now

    @classmethod
    def from_plant(cls, plant: PlantLike, block: Block) -> Diagram:
        """Make the diagram of a generalized plant under the feedback ``u = -block y``.

        Parameters
        ----------
        plant : Plant
            A plant with the channels w and z.
        block : Block
            The controller, such as ``blocks.PID()``.

        Returns
        -------
        Diagram
            A diagram with the signals "w", "z", "y" and "u".
        """
        plant = as_plant(plant)
        B, C, D = joint_blocks(plant)
        z = len(C) - plant.n_measurements
        inputs = ["u"] if plant.B1 is None else ["w", "u"]
        outputs = {"z": f"_outputs[:{z}]"} if z else {}
        joint = StateSpace(plant.A, B, C, D, dt=plant.dt, E=plant.E)
        if isinstance(block, Block) and block.shape != plant.D.T.shape:
            raise InputError(
                f"the block at 'u' has shape {block.shape}; the plant needs shape={plant.D.T.shape}, its "
                f"controls by its measurements"
            )
        return cls(_outputs=(joint, inputs), **outputs, y=f"_outputs[{z}:]", u=(block, "-y"))

    def transfer(self, inputs: Signals, outputs: Signals, *, open: Signals = ()) -> StateSpace:
        """Compute the closed-loop system between two signals of a diagram with no tunable block.

        Delays are Pade approximations, and uncertain parameters are in the middle of their ranges. When a
        loop is opened, the states that the path does not both reach and see are dropped.

        Parameters
        ----------
        inputs : str or list of str
            The signals at which the transfer begins.
        outputs : str or list of str
            The signals at which the transfer ends.
        open : str or list of str
            Signals that are set to zero, which opens their loops.

        Returns
        -------
        StateSpace
            The system from `inputs` to `outputs`.
        """
        graph = self._graph.at(middle_of(ranges_of([self._graph])))
        for name, block in graph.blocks.items():
            if block.tuned:
                raise InputError(
                    f"the block at {name!r} has {block.tuned[0].name} left to tune; use the transfer of "
                    f"tune's result"
                )
        variables = Variables(graph.uses())
        return model_of_path(
            graph,
            variables,
            variables.gain(variables.generic(0)),
            path_between(graph.layout, inputs, outputs, open, "transfer"),
        )

    def __repr__(self) -> str:
        external = [name for name in self.widths if name not in self._graph.parts]
        return (
            f"Diagram(signals={[name for name in self._graph.parts if name[0] != '_']}, "
            f"inputs={external}, blocks at {list(self._graph.blocks)}, dt={self.dt})"
        )


def graph_of(diagram: Diagram) -> SignalGraph:
    """The `SignalGraph` behind a diagram."""
    return diagram._graph  # noqa: SLF001


def _sample_time(parts: Mapping[str, Part]) -> float | bool:
    times = {name: dt for name, part in parts.items() if (dt := sample_time_of(part)) is not None}
    for (first, a), (second, b) in itertools.combinations(times.items(), 2):
        if not same_sample_time(a, b):
            raise InputError(
                f"mixed sample times: the signal {first!r} has dt={a} and {second!r} has dt={b} (0 is "
                f"continuous time); discretize or resample one"
            )
    return next((dt for dt in times.values() if dt is not True), bool(times) or 0.0)
