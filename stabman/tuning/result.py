"""The result of `tune`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..caching import lazy
from ..checks import Array, MatrixLike, as_array
from ..design.report import minima_text
from ..errors import InputError
from ..optimizers.result import Iteration, Status
from ..search.candidate import STOPS, Minimum
from ..systems.matrices import Immutable
from ..systems.statespace import StateSpace
from ..tables import Rows, as_html, as_text
from .blocks.block import Block
from .blocks.parameters import number_text
from .closed_loop.interconnection import Interconnection, model_of_path
from .closed_loop.margins import LoopMargins, least_of, margins_of
from .closed_loop.responses import frequency_response_of, step_response_of
from .closed_loop.terms import PeakTerm
from .diagram.signal_graph import Scenario, SignalGraph, middle_of, path_around, path_between
from .diagram.sums import Signals
from .goals.goal import Goal
from .solve.advice import status_advice
from .solve.problem import TuningProblem
from .solve.requirements import MET
from .solve.scenarios import Tuned
from .solve.worst_case import WorstCaseSearch

#: With perturbations, a value is proven if a scaling bounds the goal by this multiple of it.
PROOF = 1.002
#: A block's numbers share a line of the printout if they have fewer characters than this.
ONE_LINE = 56
#: The parameters that stay arrays even with one entry.
_ARRAYS = {"A", "B", "C", "D", "numerator", "denominator"}


@dataclass(frozen=True, eq=False)
class TunedMinimum(Minimum):
    """A `Minimum` of a diagram.

    Its `cost` is the worst soft value, or the worst hard one if no goal is soft. Its `gain` has minus each
    block's ``[[D, C], [B, A]]`` along the diagonal. `parameters` is like `Tuning.parameters`.
    """

    parameters: dict[str, dict[str, float | Array]]


class StepResponses(NamedTuple):
    """Times, and the response at them in the shape ``(times, outputs, inputs)``."""

    times: Array
    response: Array


class Tuning(Immutable):
    """The result of `tune`: the tuned blocks, and what they achieve.

    Attributes
    ----------
    values : list of float
        One for each of `goals`, the soft ones first: its worst over the diagrams and the uncertainty. It is
        inf where the loop is unstable.
    soft, hard : float
        The worst of each kind; 0 if there is none.
    stable, feasible : bool
        Whether every case is stable, and whether the hard goals are met too.
    proven : list of bool
        For each goal, whether its value is a bound for the exact loop. If not, it is the worst that a search
        of the set found, or for `Poles` under a delay that of the Pade model.
    worst_case : dict
        The values of the `Uncertain` parameters where the worst goal is worst. A soft goal without a limit
        gives way to the hard goal that binds.
    parameters : dict
        ``parameters[signal][name]``, by the signal that a block defines. If diagram k of a list has another
        block at that signal than an earlier diagram has, its key is ``"signal@k"``.
    history : list of Iteration
        The iterates of the start that won, in the last round.
    status : Status
        Why the search ended.

    See Also
    --------
    tune, tune_pid

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> result = stabman.tune(loop, hard=stabman.goals.Poles(min_decay=1))
    >>> print(result.feasible, round(result.hard, 6))
    True 0.5
    """

    goals: list[Goal]
    values: list[float]
    soft: float
    hard: float
    stable: bool
    feasible: bool
    proven: list[bool]
    worst_case: dict[str, float]
    parameters: dict[str, dict[str, float | Array]]
    status: Status
    history: list[Iteration]
    _problem: TuningProblem
    _tuned: Tuned

    def __init__(self, tuning_problem: TuningProblem, tuned: Tuned) -> None:
        vars(self).update(_problem=tuning_problem, _tuned=tuned)
        values = tuned.worst_case.values
        soft, hard = np.split(values, [tuning_problem.soft_count])
        stable = tuned.worst_case.unstable is None
        feasible = stable and bool(hard.max(initial=0) <= MET)
        vars(self).update(
            goals=tuning_problem.goals,
            values=values.tolist(),
            soft=float(soft.max(initial=0)),
            hard=float(values[len(soft) :].max(initial=0)),
            stable=stable,
            feasible=feasible,
            status=tuned.status if feasible or tuned.status in STOPS else Status.INFEASIBLE,
            history=tuned.history,
            parameters=self._parameters_at(tuned.x),
            proven=[self._is_proven(k) for k in range(len(values))],
        )
        vars(self)["worst_case"] = dict(self._worst_scenario())

    @property
    def _gain(self) -> Array:
        return self._problem.variables.gain(self._tuned.x)

    def _worst_scenario(self) -> Scenario:
        _, places, unstable = self._tuned.worst_case
        if unstable is not None:
            return unstable
        indices = range(len(self.goals))
        soft, hard = indices[: self._problem.soft_count], indices[self._problem.soft_count :]
        # At an optimum the active hard goals are all 1, so a soft goal with a limit says more.
        telling = [k for k in soft if not self.goals[k].open_ended]
        if not self.feasible:
            deciding = list(indices)
        else:
            deciding = telling or list(hard) or list(soft)
        if not deciding:
            return middle_of(self._problem.ranges)
        return places[max(deciding, key=self.values.__getitem__)]

    def _is_approximate(self, k: int) -> bool:
        return any(case.terms[k].is_approximate for case in self._problem.cases())

    def _is_proven(self, k: int) -> bool:
        value = self._tuned.worst_case.values[k]
        if value == math.inf:
            return True
        if self._problem.ranges or self._is_approximate(k):
            return False
        terms = [case.terms[k] for case in self._problem.cases()]
        perturbed = [term for term in terms if isinstance(term, PeakTerm) and term.generalized.blocks]
        return all(term.bounds(self._gain, PROOF * value) for term in perturbed)

    @property
    def converged(self) -> bool:
        """Whether the parameters passed the test for a local optimum, or met all that was asked."""
        return self.status in (Status.CONVERGED, Status.TARGET_REACHED)

    @lazy
    def minima(self) -> list[TunedMinimum]:
        """The distinct local minima that the search found, the best first.

        The others are judged on the whole set when this is first read, and left out if they fail there.
        """
        problem = self._problem
        found = self._tuned.minima

        def minimum(x: Array, values: Array, count: int) -> TunedMinimum:
            cost = float(values[: problem.soft_count or None].max(initial=0))
            return TunedMinimum(cost, problem.variables.gain(x), count, self._parameters_at(x))

        minima = [minimum(self._tuned.x, self._tuned.worst_case.values, found[0].count if found else 0)]
        for other in found[1:]:
            K = problem.variables.gain(other.gain)
            worst = WorstCaseSearch(problem).worst(K, self._tuned.scenarios, climb=True)
            meets_hard_goals = worst.values[problem.soft_count :].max(initial=0) <= MET
            if worst.unstable is None and (meets_hard_goals or not problem.soft_count):
                minima.append(minimum(other.gain, worst.values, other.count))
        return sorted(minima, key=lambda each: each.cost)

    def _parameters_at(self, x: Array) -> dict[str, dict[str, float | Array]]:
        """Each block's values by name, with a number for a 1 by 1 matrix."""
        parameters = {}
        for signal, block in self._problem.blocks.items():
            named = block.named(self._problem.variables.values(block, x, clipped=True))
            parameters[signal] = {
                name: X.item() if X.size == 1 and name not in _ARRAYS else X.copy()
                for name, X in named.items()
            }
        return parameters

    @lazy
    def controllers(self) -> dict[str, StateSpace]:
        """Each block as a system, with the keys of `parameters`. `to_control` converts one."""
        return {signal: self._system(block) for signal, block in self._problem.blocks.items()}

    def _system(self, block: Block) -> StateSpace:
        dt = self._problem.dt
        values = self._problem.variables.values(block, self._tuned.x, clipped=True)
        return StateSpace(*block.system(values, dt), dt=dt)

    @property
    def controller(self) -> StateSpace:
        """The only block, or the only one that was tuned."""
        blocks = self._problem.blocks
        signals = [signal for signal, block in blocks.items() if block.tuned] or list(blocks)
        if len({blocks[signal] for signal in signals}) != 1:
            raise InputError(
                f"there is not one block but {len(signals)}, at {signals}; take one from .controllers"
            )
        return self.controllers[signals[0]]

    @property
    def _nominal(self) -> SignalGraph:
        return self._problem.cases()[0].graph

    def transfer(self, inputs: Signals, outputs: Signals, *, open: Signals = ()) -> StateSpace:
        """Compute the tuned diagram's closed-loop system between two signals.

        Delays are Pade approximations. Of a list of diagrams, the first is used.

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
        route = path_between(self._nominal.layout, inputs, outputs, open, "transfer")
        return model_of_path(self._nominal, self._problem.variables, self._gain, route)

    def frequency_response(
        self, inputs: Signals, outputs: Signals, frequencies: MatrixLike, *, open: Signals = ()
    ) -> Array:
        """Compute the tuned diagram's frequency response between two signals, with exact delays.

        Parameters
        ----------
        inputs : str or list of str
            The signals at which the transfer begins.
        outputs : str or list of str
            The signals at which the transfer ends.
        frequencies : array_like
            The frequencies, in rad/s.
        open : str or list of str
            Signals that are set to zero, which opens their loops.

        Returns
        -------
        ndarray
            The complex response, of shape ``(points, outputs, inputs)``.
        """
        route = path_between(self._nominal.layout, inputs, outputs, open, "frequency_response")
        interconnection = Interconnection(self._nominal, self._problem.variables, route.opened)
        at = as_array("frequencies", frequencies).ravel()
        return frequency_response_of(interconnection, self._gain, route, at)

    def step_response(
        self, inputs: Signals, outputs: Signals, times: MatrixLike | None = None
    ) -> StepResponses:
        """Simulate the tuned diagram's response to a step in each input, with exact delays.

        Parameters
        ----------
        inputs : str or list of str
            The signals at which the transfer begins.
        outputs : str or list of str
            The signals at which the transfer ends.
        times : array_like, optional
            The times of the samples. By default they are evenly spaced, and end once the response has
            settled.

        Returns
        -------
        times : ndarray
            The times of the samples.
        response : ndarray
            The outputs, of shape ``(times, outputs, inputs)``.
        """
        route = path_between(self._nominal.layout, inputs, outputs, (), "step_response")
        interconnection = Interconnection(self._nominal, self._problem.variables)
        at = None if times is None else as_array("times", times).ravel()
        return StepResponses(*step_response_of(interconnection, self._gain, route, at))

    def loop(self, at: Signals) -> StateSpace:
        """Compute the tuned diagram's open loop L at a signal.

        Parameters
        ----------
        at : str or list of str
            The signal at which the loop is broken.

        Returns
        -------
        StateSpace
            L, with the sign for which the sensitivity is ``inv(I + L)``.
        """
        route = path_around(self._nominal.layout, at, at, "loop", (0, 1))
        return model_of_path(self._nominal, self._problem.variables, self._gain, route)

    def margins(self, at: Signals) -> LoopMargins:
        """Compute the stability margins of the tuned loop at a signal, from its exact response.

        Each margin is the least over a list of diagrams, and the least that a search of `Uncertain`
        parameters finds.

        Parameters
        ----------
        at : str or list of str
            The signal at which the loop is broken.

        Returns
        -------
        LoopMargins
            The margins of the loop.
        """
        problem = self._problem
        found: list[LoopMargins] = []

        def measures(scenario: Scenario) -> LoopMargins:
            for graph in problem.graphs:
                route = path_around(graph.layout, at, (), "margins", (1, -1))
                found.append(
                    margins_of(Interconnection(graph.at(scenario), problem.variables), self._gain, route)
                )
            return least_of(found[-len(problem.graphs) :])

        WorstCaseSearch(problem).searched(measures, [*self._tuned.scenarios, self.worst_case])
        return least_of(found)

    def __repr__(self) -> str:
        return (
            f"Tuning(soft={self.soft:.6g}, hard={self.hard:.6g}, feasible={self.feasible}, "
            f"status='{self.status}')"
        )

    def __str__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    def _table(self) -> tuple[str, Rows]:
        problem = self._problem
        rows = []
        for signal, own in self.parameters.items():
            texts = [f"{name} = {number_text(np.asarray(value))}" for name, value in own.items()]
            separator = ", " if sum(map(len, texts)) < ONE_LINE else "\n"
            rows.append((f"{signal}: {type(problem.blocks[signal]).__name__}", separator.join(texts)))
        for k, goal in enumerate(self.goals):
            kind = "soft" if k < problem.soft_count else "hard"
            rows.append(
                (f"{kind}: {goal}", f"{self.values[k]:<9.6g} {verdict(self, k)}{self._basis(k)}".rstrip())
            )
        if stability := self._stability():
            rows.append(("stability", stability))
        if self.worst_case:
            place = ", ".join(f"{name} = {value:.6g}" for name, value in self.worst_case.items())
            rows.append(("worst case", place))
        if self._tuned.minima:
            rows.append(("minima", minima_text(self._tuned.minima, self._tuned.starts)))
        if not self.history:
            return "Goals, with nothing to tune" if not problem.variables.size else "Tuning", rows
        advice = "" if self.converged else f": {status_advice(self.status, problem)}"
        return "Tuning", [*rows, ("status", f"{self.status}{advice}")]

    @property
    def _is_perturbed(self) -> bool:
        return any(case.robustness for case in self._problem.cases())

    def _basis(self, k: int) -> str:
        """What a value rests on, where that is not plain."""
        if self.values[k] == math.inf:
            return ""
        if self._is_approximate(k):
            return " (on the Pade model, and not checked on the exact loop)"
        if not self.proven[k]:
            return " (the worst that a search found, and no proof)"
        return f" (a proven bound, to {PROOF - 1:.1%})" if self._is_perturbed else ""

    def _stability(self) -> str:
        if not self.stable:
            return (
                "UNSTABLE for some perturbation, or not proven stable" if self._is_perturbed else "UNSTABLE"
            )
        if self._problem.ranges:
            return "stable wherever the search looked, which is no proof"
        return "proven for all perturbations" if self._is_perturbed else ""


def workings_of(result: Tuning) -> tuple[TuningProblem, Tuned]:
    """What a result was made from."""
    return result._problem, result._tuned  # noqa: SLF001


def verdict(result: Tuning, k: int) -> str:
    """Whether a goal is met, in words. A soft goal without a limit has its value alone."""
    if result.goals[k].open_ended and k < workings_of(result)[0].soft_count:
        return ""
    return "met" if result.values[k] <= MET else "NOT met"
