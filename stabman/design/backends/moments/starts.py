"""The starts of a plant with modes. They need not be stabilizing."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import numpy as np

from ....checks import Array
from ....geometry.gram import gram_solver
from ....geometry.moments.problem import MomentProblem
from ....geometry.moments.structure import StackedSpace
from ....geometry.structure import space_of
from ....linalg.dense import norm
from ....linalg.equations.moments import LARGEST, carried
from ....linalg.equations.riccati import closed_loop_weight
from ....search.candidate import Guess
from ....search.starts.regulators import GENTLER, LQGWeights
from ....search.task import Cost
from ....systems.moments.loop import MomentLoop
from ....systems.moments.riccati import Weights, coupled_regulator

#: The relative tolerance of a regulator that only serves as a start.
ROUGH = 3e-2
#: The decades of a draw's entries, around the size that moves the poles by the plant's speed.
DECADES = -1.0, 1.0
#: How many draws compete by their cost.
DRAWS = 16
#: With more states than this, all further starts are regulators.
DRAWS_UP_TO = 20


def moment_guesses(cost: Cost, weights: Callable[[], LQGWeights], mild_first: bool) -> Iterator[Guess]:
    """The cost's own regulator and no feedback, and then draws and other regulators in turn."""
    design_problem = cast(MomentProblem, cost.design_problem)
    own = Guess("regulator", lambda random: _regulator(cost, design_problem, *weights().control))
    zero = Guess.fixed("zero", design_problem.structure.offset.copy())
    regulator = Guess("random regulator", partial(_random_regulator, cost, design_problem))
    draw = Guess("plain draw", partial(_draw, design_problem))
    cheapest = Guess("cheapest draw", partial(_cheapest_draw, cost, design_problem))
    if design_problem.states > DRAWS_UP_TO:
        # To stabilize from zero would take as long as several other starts.
        first = [own, zero] if cost.admits(design_problem.structure.offset) else [own]
        others = [regulator]
    else:
        first = [own, zero]
        others = [draw, cheapest, draw, regulator]
        if design_problem.is_switched and design_problem.system.chain.kind == "cycle":
            others.insert(2, Guess("other phase", draw.make, vary=partial(_other_phase, design_problem)))
    return itertools.chain([zero] if mild_first else [], first, itertools.cycle(others))


def _regulator(cost: Cost, design_problem: MomentProblem, Q: Array, R: Array, N: Array | None) -> Array:
    """The structured gain whose input is nearest, in mean square, to the input of the best state feedback."""
    system = design_problem.system
    ideal = system.state_feedback()
    state_gain = design_problem.stabilizing_feedback.gain
    if (best := coupled_regulator(ideal, (Q, R, N), state_gain, ROUGH)) is not None:
        state_gain = best.gain
    # Each mode has a source, so that late steps and rare modes are fitted too.
    Y = np.nan_to_num(
        MomentLoop(ideal, state_gain, rough=True).lyapunov.solve(
            np.diag(1 / design_problem.neutral_weights[0])
        )
    )
    structure = design_problem.structure
    space = space_of(structure)
    W = system.C @ Y @ system.C.mT
    target = state_gain @ Y @ system.C.mT - structure.offset @ W
    if isinstance(space, StackedSpace):
        solve = space.solver(lambda k, part: gram_solver(part, W[k], exact=False))
    else:
        solve = gram_solver(space, W.sum(axis=0), exact=False)
        target = target.sum(axis=0)
    step = space.matrix(solve(space.coordinates(target)))
    fractions = (structure.offset + fraction * step for fraction in (1, *GENTLER))
    if system.chain.kind == "horizon":  # each is admissible, but an unstable one may cost any amount
        swept = [] if system.is_common else [_swept(design_problem, (Q, R, N), Y)]
        return min([*swept, *fractions], key=cost.quick_value)
    return next(filter(cost.admits, fractions), structure.offset + step)


def _swept(design_problem: MomentProblem, weights: Weights, Y: Array) -> Array:
    """From the last step back, the gain that is best for the moments Y and for the later gains."""
    system = design_problem.system
    space = cast(StackedSpace, space_of(design_problem.structure))
    layer = system.chain.layer
    transitions = system.chain.layer_weights
    K = design_problem.structure.offset.copy()
    P = np.zeros((system.modes + layer, *Y.shape[1:]))
    for k in reversed(range(system.modes)):
        A = system.A[:, k]
        B = system.B[:, k]
        C = system.C[k]
        Q, R, N = cast(Weights, tuple(X if X is None or X.ndim == 2 else X[k] for X in weights))
        following = (k // layer + 1) * layer
        ahead = np.tensordot(transitions[k % layer], P[following : following + layer], 1)
        curvature = R + carried(B, ahead, True)
        slope = R @ K[k] @ C - (B.mT @ ahead @ (A - B @ K[k] @ C)).sum(axis=0) - (0.0 if N is None else N.T)
        part = space.parts[k]
        solve = gram_solver(part, C @ Y[k] @ C.T, curvature)
        K[k] -= part.matrix(solve(part.coordinates(slope @ Y[k] @ C.T)))
        P[k] = closed_loop_weight(Q, R, N, K[k] @ C) + carried(A - B @ K[k] @ C, ahead, True)
        if not norm(P[k]) < LARGEST:
            break
    return K


def _random_regulator(cost: Cost, design_problem: MomentProblem, random: np.random.Generator) -> Array:
    states, inputs = design_problem.neutral_weights
    states = states * np.exp(2 * random.standard_normal(len(states)))
    inputs = inputs * np.exp(2 * random.standard_normal(len(inputs)) + 2 * random.standard_normal())
    return _regulator(cost, design_problem, np.diag(states), np.diag(inputs), None)


def _draw(design_problem: MomentProblem, random: np.random.Generator) -> Array:
    """A random gain with its own size and signs in each mode, as the minima of a periodic gain differ in just
    those.
    """
    shape = design_problem.structure.shape
    sizes = 10 ** random.uniform(*DECADES, (*shape[:-2], 1, 1)) / np.sqrt(max(shape[-2:]))
    return design_problem.structure.project(sizes * design_problem.gain_units * random.standard_normal(shape))


def _other_phase(design_problem: MomentProblem, K: Array, random: np.random.Generator) -> Array:
    """A periodic gain, begun at another phase of its period. On a constant plant it is just as stable."""
    return design_problem.structure.project(np.roll(K, random.integers(1, len(K)), axis=0))


def _cheapest_draw(cost: Cost, design_problem: MomentProblem, random: np.random.Generator) -> Array:
    return min((_draw(design_problem, random) for _ in range(DRAWS)), key=cost.quick_value)
