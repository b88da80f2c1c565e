"""The result of `tune`."""

import math
from dataclasses import dataclass

import numpy as np

from ..caching import lazy
from ..checks import Array, MatrixLike, as_array
from ..design.report import Rows, as_html, as_text, minima_text
from ..errors import InputError
from ..optimizers.result import Iteration, Status
from ..search.candidate import STOPS, Minimum
from ..systems.matrices import Immutable
from ..systems.statespace import StateSpace
from .blocks.block import Block
from .blocks.parameters import Values, number_text
from .closed_loop.channel import Channel, Nominal
from .closed_loop.exact_loop import GeneralizedPlant
from .closed_loop.interconnection import Interconnection, model_of_path
from .closed_loop.margins import LoopMargins, margins_of
from .closed_loop.terms import PeakTerm
from .diagram.signal_graph import SignalGraph, middle_of, path_around, path_between
from .diagram.sums import Signals
from .goals.goal import Goal
from .solve.problem import TuningProblem
from .solve.requirements import TOLERANCE
from .solve.scenarios import Tuned
from .solve.worst_case import WorstCaseSearch

#: With perturbations, a value is proven if a scaling bounds the goal by this multiple of it.
PROOF = 1.002


@dataclass(frozen=True, eq=False)
class TunedMinimum(Minimum):
    """A `Minimum` of a diagram.

    Its `cost` is the worst soft value, or the worst hard one if no goal is soft. Its `gain` has minus each
    block's ``[[D, C], [B, A]]`` along the diagonal. `parameters` is like `Tuning.parameters`.
    """

    parameters: dict[str, dict[str, float | Array]]


class Tuning(Immutable):
    """Tuned blocks, and what they achieve.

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
        For each goal, whether its value is a bound. If not, it is the worst that a search of the set found.
    worst_case : dict
        The values of the `Uncertain` parameters where the worst goal is worst.
    parameters : dict
        ``parameters[signal][name]``, by the signal that a block defines.
    status : Status
    history : list of Iteration
        The iterates of the start that won, in the last round.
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
    #: Whether the soft goals have no limits of the user's, so that they are neither met nor missed.
    _open_ended = False
    _tuning_problem: TuningProblem
    _tuned: Tuned

    def __init__(self, tuning_problem: TuningProblem, tuned: Tuned) -> None:
        values, places, unstable = tuned.worst_case
        count = tuning_problem.soft_count
        soft, hard = (float(part.max(initial=0)) for part in (values[:count], values[count:]))
        vars(self).update(
            _tuning_problem=tuning_problem,
            _tuned=tuned,
            goals=list(tuning_problem.goals),
            values=values.tolist(),
            soft=soft,
            hard=hard,
            history=tuned.history,
        )
        vars(self).update(stable=unstable is None, feasible=unstable is None and hard <= 1 + 2 * TOLERANCE)
        # At an optimum the active hard goals are all 1, so a soft goal says more, unless one is broken.
        if len(values):
            worst = int(values[: count if count and hard <= 1 + 2 * TOLERANCE else None].argmax())
        else:
            worst = 0
        vars(self)["worst_case"] = dict(
            unstable or (places[worst] if places else middle_of(tuning_problem.ranges))
        )
        if self.feasible or tuned.status in STOPS:
            vars(self)["status"] = tuned.status
        else:
            vars(self)["status"] = Status.INFEASIBLE
        vars(self)["parameters"] = _parameters(tuning_problem, tuned.x)
        vars(self)["proven"] = [
            value == math.inf or (not tuning_problem.ranges and self._bounded(k))
            for k, value in enumerate(self.values)
        ]

    def _values(self, block: Block) -> Values:
        return self._tuning_problem.variables.values(block, self._tuned.x, clipped=True)

    @property
    def _gain(self) -> Array:
        return self._tuning_problem.variables.gain(self._tuned.x)

    def _bounded(self, k: int) -> bool:
        terms = [case.terms[k] for case in self._tuning_problem.cases()]
        return all(
            term.bounds(self._gain, PROOF * self.values[k])
            for term in terms
            if isinstance(term, PeakTerm) and term.generalized.blocks
        )

    @property
    def converged(self) -> bool:
        """Whether the parameters passed the test for a local optimum, or met all that was asked."""
        return self.status in (Status.CONVERGED, Status.TARGET_REACHED)

    @lazy
    def minima(self) -> list[TunedMinimum]:
        """The distinct local minima that the search found, the best first.

        The others are judged on the whole set when this is first read, and left out if they fail there.
        """
        tuning_problem = self._tuning_problem
        found = self._tuned.minima

        def minimum(x: Array, values: Array, count: int) -> TunedMinimum:
            cost = float(values[: tuning_problem.soft_count or None].max(initial=0))
            return TunedMinimum(cost, tuning_problem.variables.gain(x), count, _parameters(tuning_problem, x))

        minima = [minimum(self._tuned.x, np.array(self.values), found[0].count if found else 0)]
        for other in found[1:]:
            K = tuning_problem.variables.gain(other.gain)
            worst = WorstCaseSearch(tuning_problem).worst(K, self._tuned.scenarios, climb=True)
            hard = worst.values[tuning_problem.soft_count :].max(initial=0)
            if worst.unstable is None and (hard <= 1 + 2 * TOLERANCE or not tuning_problem.soft_count):
                minima.append(minimum(other.gain, worst.values, other.count))
        return sorted(minima, key=lambda each: each.cost)

    @lazy
    def controllers(self) -> dict[str, StateSpace]:
        """Each block as a system, by the signal that it defines. `to_control` converts one."""
        dt = self._tuning_problem.dt
        return {
            signal: StateSpace(*block.system(self._values(block), dt), dt=dt)
            for signal, block in self._tuning_problem.blocks.items()
        }

    @property
    def controller(self) -> StateSpace:
        """The only block, or the only one that was tuned."""
        blocks = self._tuning_problem.blocks
        signals = [signal for signal, block in blocks.items() if block.tuned] or list(blocks)
        if len({blocks[signal] for signal in signals}) != 1:
            raise InputError(
                f"there is not one block but {len(signals)}, at {signals}; take one from .controllers"
            )
        return self.controllers[signals[0]]

    @property
    def _nominal(self) -> SignalGraph:
        return self._tuning_problem.cases()[0].graph

    def transfer(self, inputs: Signals, outputs: Signals, *, open: Signals = ()) -> StateSpace:
        """`Diagram.transfer` of the tuned diagram; for a list, of the first."""
        return model_of_path(
            self._nominal,
            self._tuning_problem.variables,
            self._gain,
            path_between(self._nominal.layout, inputs, outputs, open, "transfer"),
        )

    def frequency_response(
        self, inputs: Signals, outputs: Signals, frequencies: MatrixLike, *, open: Signals = ()
    ) -> Array:
        """That transfer's exact response, of shape ``(points, outputs, inputs)``, at frequencies in rad/s."""
        route = path_between(self._nominal.layout, inputs, outputs, open, "frequency_response")
        at = as_array("frequencies", frequencies).ravel()
        generalized = GeneralizedPlant(
            Interconnection(self._nominal, self._tuning_problem.variables, route.opened),
            [route],
            np.zeros(0),
            whole=False,
        )
        return Nominal(generalized, Channel(route)).response(
            generalized.closed(self._gain), at * (self._tuning_problem.dt or 1.0)
        )

    def loop(self, at: Signals) -> StateSpace:
        """The open loop L at a signal, with the sign for which the sensitivity is ``inv(I + L)``."""
        return model_of_path(
            self._nominal,
            self._tuning_problem.variables,
            self._gain,
            path_around(self._nominal.layout, at, at, "loop", (0, 1)),
        )

    def margins(self, at: Signals) -> LoopMargins:
        """The margins of that loop, on its exact response."""
        return margins_of(self._nominal, self._tuning_problem.variables, self._gain, at)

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
        tuning_problem = self._tuning_problem
        rows = []
        for signal, own in self.parameters.items():
            texts = [f"{name} = {number_text(np.asarray(value))}" for name, value in own.items()]
            rows.append(
                (
                    f"{signal}: {type(tuning_problem.blocks[signal]).__name__}",
                    (", " if sum(map(len, texts)) < 72 else "\n").join(texts),
                )
            )
        perturbed = any(case.robustness for case in tuning_problem.cases())
        for k, (goal, value) in enumerate(zip(self.goals, self.values, strict=True)):
            if self.proven[k]:
                basis = "a proven bound, to 0.2%"
            else:
                basis = "the worst that a search found, and no proof"
            note = f" ({basis})" if (tuning_problem.ranges or perturbed) and value < math.inf else ""
            rows.append(
                (
                    f"{'soft' if k < tuning_problem.soft_count else 'hard'}: {goal}",
                    f"{value:<9.6g} {verdict(self, k)}{note}",
                )
            )
        if not self.stable:
            rows.append(
                ("stability", "UNSTABLE" + " for some perturbation, or not proven stable" * perturbed)
            )
        elif tuning_problem.ranges or perturbed:
            rows.append(
                (
                    "stability",
                    "stable wherever the search looked, which is no proof"
                    if tuning_problem.ranges
                    else "proven for all perturbations",
                )
            )
        if self.worst_case:
            rows.append(
                ("worst case", ", ".join(f"{name} = {value:.6g}" for name, value in self.worst_case.items()))
            )
        if self._tuned.minima:
            rows.append(("minima", minima_text(self._tuned.minima, self._tuned.starts)))
        if self.history:
            rows.append(
                ("status", self.status if self.converged else f"{self.status}: {self.status.explanation}")
            )
        return "Tuning" if self.history else "Goals, with nothing to tune", rows


_ARRAYS = {"A", "B", "C", "D", "numerator", "denominator"}


def _parameters(tuning_problem: TuningProblem, x: Array) -> dict[str, dict[str, float | Array]]:
    """Each block's values by name, with a number for a 1 by 1 matrix."""
    parameters = {}
    for signal, block in tuning_problem.blocks.items():
        named = block.named(tuning_problem.variables.values(block, x, clipped=True))
        parameters[signal] = {
            name: X.item() if X.size == 1 and name not in _ARRAYS else X.copy() for name, X in named.items()
        }
    return parameters


def workings_of(result: Tuning) -> tuple[TuningProblem, Tuned]:
    """What a result was made from."""
    return result._tuning_problem, result._tuned  # noqa: SLF001


def verdict(result: Tuning, k: int) -> str:
    """Whether a goal is met, in words."""
    if result._open_ended and k < workings_of(result)[0].soft_count:  # noqa: SLF001
        return "minimized"
    return "met" if result.values[k] <= 1 + 2 * TOLERANCE else "NOT met"
