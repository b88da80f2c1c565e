"""Goals that make no sense in their diagram, and data that cannot vouch for a loop."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...checks import Array
from ...errors import InputError
from ...geometry.structure import Structure, with_equations
from ...linalg.dense import norm
from ...systems.loop import Loop
from ...systems.realization import Realization
from ..blocks.variables import Variables
from ..closed_loop.interconnection import ill_posed, wires_of
from ..closed_loop.terms import PeakTerm, Term, VarianceTerm
from ..diagram.signal_graph import SignalGraph
from ..goals.goal import Goal
from .problem import TuningProblem

#: A response that rises by this factor over the last decade has no bound.
RISING = 5.0


def checked_structure(tuning_problem: TuningProblem) -> Structure | None:
    """Raise for a goal that tuning cannot serve. Otherwise, the parameters that keep each H2 norm finite."""
    variables = tuning_problem.variables
    cases = tuning_problem.cases()
    structure = variables.free if variables.size else None
    for k, goal in enumerate(tuning_problem.goals):
        terms = [case.terms[k] for case in cases]
        if structure is None or not structure.dimension or not terms[0].view.channel.route.direct.size:
            continue
        if not any(
            term.generalized.interconnection.affects(*wires_of(term.view.channel.route)) for term in terms
        ):
            raise InputError(
                f"no block can affect {goal}, as none that is tuned lies on a way from its inputs to its "
                f"outputs{_external(cases[0].graph)}"
            )
        for term in terms:
            if isinstance(term, VarianceTerm) and term.view.plant is not None and not tuning_problem.dt:
                structure = _without_feedthrough(goal, term.view.plant, variables, structure)
            elif cause := unbounded_end(
                term, [variables.gain(structure.project(variables.generic(seed))) for seed in range(3)]
            ):
                raise InputError(f"no loop can meet {goal}: {cause}")
    for case in cases:
        if not case.whole.closed(variables.gain(variables.generic(0))).loop.well_posed:
            raise ill_posed(case.graph)
    return structure


def _external(graph: SignalGraph) -> str:
    names = [name for name in graph.layout.widths if name not in graph.parts]
    close = [
        f"{name!r} a misspelt {found[0]!r}"
        for name in names
        if (found := difflib.get_close_matches(name, graph.parts, 1, 0.65))
    ]
    return f". The external inputs are {', '.join(map(repr, names)) or 'none'}" + (
        f"; is {close[0]}?" if close else ""
    )


def _ends(term: Term, K: Array) -> dict[str, Array]:
    """A channel's gains over the last two decades, at each end of the axis that its band has."""
    closed = term.generalized.closed(K)
    low, high = term.view.channel.band or (0, math.inf)
    if not closed.loop.defined:
        return {}
    grid = closed.pole_grid
    decades = np.array([[1], [0.1]]) * np.linspace(1, 1.3, 8)
    ends = {"zero frequency": grid[0] * decades} if not low else {}
    if high >= closed.domain.highest_frequency:
        ends |= (
            {"the Nyquist frequency": math.pi - 1e-5 * decades}
            if closed.domain.discrete
            else {"infinite frequency": grid[-1] / decades}
        )
    return {name: term.view.gains(closed, at.ravel()).reshape(2, -1).max(axis=1) for name, at in ends.items()}


def unbounded_end(term: Term, gains: Sequence[Array]) -> str | None:
    """Why a goal on the frequency response is infinite under all these gains, if it is."""
    if not isinstance(term, PeakTerm | VarianceTerm) or (
        isinstance(term, PeakTerm) and not term.view.channel.weights
    ):
        return None
    if term.view.plant is not None:
        return None
    ends = [_ends(term, K) for K in gains]
    for name in ends[0]:
        if isinstance(term, VarianceTerm) and name == "infinite frequency":
            rising = 1 / 2
        else:
            rising = RISING
        if all(name in end and end[name][1] > rising * end[name][0] > 0 for end in ends):
            if name == "zero frequency":
                remedy = "an integrator, or the limit a floor"
            else:
                remedy = "more roll-off, or the limit less"
            return (
                f"at {name} the response does not fall as fast as its limit or weight asks. Give the loop "
                f"{remedy}, or the goal a band"
            )
    return None


def fixed_end(term: Term, gains: Sequence[Array]) -> str:
    """The end of a warning, if a goal is broken at an end of the axis under all these gains alike."""
    ends = [_ends(term, K) for K in gains] if isinstance(term, PeakTerm) else [{}]
    for name in ends[0]:
        values = [end[name][1] for end in ends if name in end]
        if min(values) > 1 and max(values) < 1.001 * min(values):
            return f" (no loop can meet it at {name}, where it is {min(values):.4g} whatever the parameters)"
    return ""


def _without_feedthrough(
    goal: Goal, plant: Realization, variables: Variables, structure: Structure
) -> Structure:
    """The parameters under which w does not reach z directly, if they are a linear space."""

    def direct(space: Structure, seed: int) -> Array:
        return Loop(plant, variables.gain(space.project(variables.generic(seed)))).clean_D11

    if not direct(structure, 0).any():
        return structure
    place = variables.at(structure.project(variables.generic(0)))
    loop = Loop(replace(plant, D=0 * plant.D), place.K)
    slopes = place.pull(-np.einsum("ia,bj->ijab", loop.D12, loop.D21).reshape(-1, *place.K.shape))
    sides = slopes[:, 0] @ place.x[0] - loop.D11.ravel()
    rounding = 1e-13 * abs(slopes[:, 0]) @ abs(place.x[0])
    smaller = with_equations(structure, slopes, np.where(abs(sides) > rounding, sides, 0.0))
    if smaller is None or any(norm(direct(smaller, seed)) > 1e-9 * norm(loop.D11) for seed in (1, 2)):
        raise InputError(
            f"no loop can meet {goal}: its inputs reach its outputs directly, so at infinite frequency "
            f"white noise gives an infinite variance. Add a filter or a weight that rolls off"
        )
    return smaller
