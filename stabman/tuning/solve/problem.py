"""The diagrams and the goals of one call of `tune`, and the cases that they give."""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...caching import RecentCache, lazy
from ...checks import Array
from ...errors import InputError
from ...linalg.domain import same_sample_time
from ..blocks.block import Block
from ..blocks.variables import Variables
from ..closed_loop.channel import Channel, Perturbations, View
from ..closed_loop.exact_loop import GeneralizedPlant
from ..closed_loop.interconnection import Interconnection
from ..closed_loop.terms import PeakTerm, Term
from ..diagram.diagram import Diagram, graph_of
from ..diagram.signal_graph import Scenario, SignalGraph, middle_of, ranges_of
from ..elements.measured import Tabulated
from ..goals.goal import Goal, Goals, as_goals, weighted_channel
from ..goals.time import ControllerPoles, Poles

#: Whatever a perturbation does to the loop must stay this far below what would destabilize it.
ROBUST = 0.999


class Case:
    """One diagram at fixed values of its uncertain parameters, with a term for each goal."""

    def __init__(
        self,
        graph: SignalGraph,
        variables: Variables,
        goals: Sequence[Goal],
        channels: Sequence[Channel],
        marks: Array,
    ) -> None:
        self.graph = graph
        self._variables = variables
        self._goals = goals
        self._channels = channels
        self._marks = marks
        plain = [channel.route for channel in channels if not channel.route.opened.any()]
        self.whole = GeneralizedPlant(
            Interconnection(graph, variables), plain or [Poles().channel(graph).route], marks, whole=True
        )

    @lazy
    def terms(self) -> list[Term]:
        """The term of each goal in this case."""
        terms = []
        for goal, channel in zip(self._goals, self._channels, strict=True):
            generalized = self.whole
            route = channel.route
            if route.opened.any() and not isinstance(goal, ControllerPoles):
                generalized = GeneralizedPlant(
                    Interconnection(self.graph, self._variables, route.opened),
                    [route],
                    self._marks,
                    whole=not route.direct.size,
                )
            for port in (*generalized.perturbed, *generalized.approximated):
                if port.stage.perturbed:
                    kind = "UncertainDynamics"
                elif isinstance(port.stage.exact, Tabulated):
                    kind = "FrequencyResponse"
                else:
                    continue
                if kind in goal.refuses:
                    raise InputError(
                        f"{goal} needs one model with states, and the {kind} element at {port.signal!r} has "
                        f"none; use a goal on a peak of the frequency response"
                    )
            terms.append(goal.term(View(generalized, channel)))
        return terms

    @lazy
    def generalized_plants(self) -> list[GeneralizedPlant]:
        """The generalized plants that must be stable, the whole diagram first."""
        return list(dict.fromkeys([self.whole, *(term.generalized for term in self.terms)]))

    @lazy
    def robustness(self) -> dict[GeneralizedPlant, PeakTerm]:
        """For each generalized plant with perturbations, the peak that robust stability keeps below 1."""
        nothing = Poles().channel(self.graph)
        return {
            generalized: PeakTerm(Perturbations(generalized, nothing))
            for generalized in self.generalized_plants
            if generalized.blocks
        }

    def stable(self, K: Array, generalized: GeneralizedPlant | None = None) -> bool:
        """Whether the whole diagram, or one generalized plant, is stable under every perturbation."""
        generalized = generalized or self.whole
        return generalized.closed(K).stable() and (
            not generalized.blocks or self.robustness[generalized].value(K) < 1
        )

    def values(self, K: Array, chosen: Sequence[int] | None = None, *, roughly: bool = False) -> Array:
        """The value of each goal, or of some; inf where the diagram or the goal's own loop is not stable."""
        terms = self.terms if chosen is None else [self.terms[k] for k in chosen]
        stable = self.stable(K)

        def value_of(term: Term) -> float:
            is_stable = stable and (term.generalized is self.whole or self.stable(K, term.generalized))
            if not is_stable:
                return math.inf
            return term.evaluate(K, False).value if roughly else term.value(K)

        return np.array([value_of(term) for term in terms])


class TuningProblem:
    """The checked arguments. The goals are the soft ones, then the hard ones.

    A `draft` only prepares another design, so it is judged as roughly as it is searched.
    """

    def __init__(
        self,
        diagram: Diagram | Sequence[Diagram],
        soft: Goals | None,
        hard: Goals | None,
        *,
        draft: bool = False,
    ) -> None:
        self.draft = draft
        diagrams = list(diagram) if isinstance(diagram, Sequence) else [diagram]
        if not diagrams or not all(isinstance(each, Diagram) for each in diagrams):
            raise InputError(
                f"expected a Diagram, or a list of them, not {diagram!r}; tune_pid takes a plant, and "
                f"Diagram.from_plant wraps one"
            )
        self.graphs = [graph_of(each) for each in diagrams]
        if not all(same_sample_time(each.dt, self.graphs[0].dt) for each in self.graphs):
            raise InputError(
                f"mixed sample times: the diagrams have dt={[each.dt for each in self.graphs]}; "
                "resample them to one"
            )
        self.dt = self.graphs[0].dt
        self.ranges = ranges_of(self.graphs)
        self.goals = as_goals("soft", soft)
        self.soft_count = len(self.goals)
        self.goals += as_goals("hard", hard)
        self.variables = Variables(list(dict.fromkeys(use for graph in self.graphs for use in graph.uses())))
        self.blocks = _named_blocks(self.graphs)
        self._channels = [
            [weighted_channel(goal, graph, goal.channel(graph)) for goal in self.goals]
            for graph in self.graphs
        ]
        self._marks = np.concatenate(
            [np.zeros(0), *(channel.marks(self.dt) for channel in self._channels[0])]
        )
        self._cases = RecentCache[Case](1000)

    @property
    def rates(self) -> list[float]:
        """The frequencies that the goals speak of, as `Transfer` counts them."""
        period = self.dt or 1
        return [*self._marks.tolist(), *(rate * period for goal in self.goals for rate in goal.rates)]

    def cases(self, *scenarios: Scenario) -> list[Case]:
        """Each diagram at each of these values of the uncertain parameters; by default the nominal ones."""
        found = []
        for scenario, (k, graph) in itertools.product(
            scenarios or [middle_of(self.ranges)], enumerate(self.graphs)
        ):
            key = k, *(scenario[name] for name in ranges_of([graph]))
            found.append(self._cases.get(key, partial(self._case, k, scenario)))
        return list(dict.fromkeys(found))

    def _case(self, k: int, scenario: Scenario) -> Case:
        return Case(self.graphs[k].at(scenario), self.variables, self.goals, self._channels[k], self._marks)

    def values(self, K: Array, scenario: Scenario, chosen: Sequence[int] | None = None) -> Array:
        """The goals' worst values over the diagrams."""
        return np.max([case.values(K, chosen, roughly=self.draft) for case in self.cases(scenario)], axis=0)


def _named_blocks(graphs: Sequence[SignalGraph]) -> dict[str, Block]:
    """The blocks by their signals.

    Where diagram k has another block at an earlier one's, it is "signal@k".
    """
    blocks: dict[str, Block] = {}
    for k, graph in enumerate(graphs):
        for signal, block in graph.blocks.items():
            earlier = [known for name, known in blocks.items() if name.partition("@")[0] == signal]
            if block not in earlier:
                blocks[f"{signal}@{k}" if earlier else signal] = block
    return blocks
