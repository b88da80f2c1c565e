"""Each block's and each goal's derivatives against finite differences."""

import autograd.numpy as anp
import control
import numpy as np
import pytest
from hypothesis import given, settings

from stabman import Diagram, Parameter, StateSpace, Structure, UncertainDynamics, blocks, delayed, goals
from stabman.costs.mapped import Mapped
from stabman.geometry.structure import space_of
from stabman.tuning.blocks.variables import Variables
from stabman.tuning.solve.problem import TuningProblem
from tests.support import assert_close, derivative, seeds

s, SHARED = control.tf("s"), Parameter()
BLOCKS = [
    blocks.Gain(shape=(2, 2), structure=Structure.tied([[1, 2], [2, 1]])),
    blocks.PID(),
    blocks.PID(shape=(2, 3), mask=[[1, 0, 1], [0, 1, 0]]),
    blocks.PI(SHARED, SHARED),
    blocks.PD(kp=2),
    blocks.PID2(),
    blocks.LowPass(),
    blocks.LeadLag(),
    blocks.Notch(),
    blocks.TransferFunction(2, 2),
    blocks.StateSpace(2, shape=(2, 1), strictly_proper=True),
    blocks.Custom(
        lambda a, b, c: ([[-a, 1], [0, -anp.exp(a)]], b, [c, a * c], 0), a=None, b=Parameter([1, 2]), c=3
    ),
]


@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: type(block).__name__)
@given(seed=seeds)
def test_blocks(block, seed):
    variables = Variables([(block, 0), (block, 1)])
    x, V = (
        variables.generic(seed),
        space_of(variables.free).project(np.random.default_rng(seed).standard_normal((1, variables.size))),
    )
    assert_close(variables.at(x).push(V), derivative(variables.gain, x, V), 1e-8)


GOALS = [
    goals.Gain("r", ["y", "u"], 2, weight=np.array([[1, 2, 0, 1]]), input_weight=s / (s + 1) ** 2),
    goals.Gain("u", "y", s / (s + 1), band=(0.1, 3)),
    goals.Variance("u", "y"),
    goals.Variance("r", "r - y", weight=(0.1 * s + 1) / s / (s + 1)),
    goals.Sensitivity("u", 1.2),
    goals.ComplementarySensitivity("y[0]", (s + 3) / (3 * s + 0.3), open="y[1]"),
    goals.Tracking("r", "y", 3),
    goals.LoopShape("y", 0.5, band=(0, 5)),
    goals.Margins("u"),
    goals.IntegratedError("r", "r - y"),
    goals.StepResponse("r + 3*u", "y", overshoot=0.01),
    goals.StepResponse("r[0]", "y", settling_time=3),
    goals.StepResponse("u", "y", settling_time=2, peak=0.5),
    goals.StepResponse("r[0]", "y[0]", rise_time=1),
    goals.StepResponse("r[0] - 3*u[1]", "y[0]", undershoot=0.01),
    goals.IntegratedError("u", "y", kind="absolute"),
    goals.IntegratedError("r", "r - y", kind="time-weighted"),
    goals.Crossover("u[0]", 2),
    goals.Crossover("u[0]", None, 60),
    goals.Poles(0.5),
    goals.Poles(0, 0.99),
    goals.ControllerPoles("u", max_frequency=1),
]
G = control.ss([[-1, 1, 0], [-1, -1, 1], [0, 0, -3]], [[0, 0.3], [1, 0], [0, 2]], [[1, 0, 0], [0.2, 0, 1]], 0)
PLANTS = {
    "rational": {"y": (G, "u")},
    "sampled": {"y": (control.c2d(G, 0.2), "u")},
    "delayed": {"y": (delayed(G, [[0.1, 0.3], [0, 0.2]]), "u")},
    "perturbed": {"y": (G, "u + v"), "v": (UncertainDynamics(StateSpace(-5, 1, 0.5), (2, 2)), "u")},
}
# Under perturbations, the scaling of several loops' margins is that of the nominal loop, and held still.
CASES = [
    (kind, goal)
    for kind in PLANTS
    for goal in GOALS
    if kind != "perturbed" or not (goal.refuses or isinstance(goal, goals.Margins))
]


@pytest.mark.parametrize(("kind", "goal"), CASES, ids=str)
@settings(max_examples=1)
@given(seed=seeds)
def test_goals(kind, goal, seed):
    tuning_problem, random = (
        TuningProblem(Diagram(**PLANTS[kind], u=(blocks.PID(shape=(2, 2)), "r - y")), goal, ()),
        np.random.default_rng(seed),
    )
    variables, (case,) = tuning_problem.variables, tuning_problem.cases()
    x = np.r_[0.8, 0, 0, 0.6, 0.7, 0, 0, 0.5, 0.1, 0, 0, 0.1, -1][None] + 0.02 * random.standard_normal(
        (1, 13)
    )

    def at(x):
        K = variables.gain(x)
        assert case.stable(K, case.terms[0].generalized)
        return Mapped(case.terms[0].evaluate(K, True), variables.at(x), space_of(variables.free))

    V = random.standard_normal(x.shape)
    slope = np.sum(at(x).gradient * V)
    assert slope == pytest.approx(
        derivative(lambda x: at(x).value, x, V, 1e-4), abs=1e-3 * np.linalg.norm(at(x).gradient)
    )
