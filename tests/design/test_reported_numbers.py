"""Each number of a design is that of its gain, also where rounding or overflow is near."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stabman
from benchmarks.edge_plants import checked_draw, exact_cost, exact_margin
from stabman import InfeasibleError, PeriodicPlant, Plant, StabilizationError, design_lqr

pytestmark = pytest.mark.filterwarnings("error")

CART = Plant([[1, 0.02, 0], [0, 1, 0.05], [0, 0, 1.1]], [0, 0.01, 0.1], dt=True)


def test_an_energy_below_the_least_is_infeasible():
    with pytest.raises(InfeasibleError, match="max_input_energy") as error:
        design_lqr(CART, 1, 1, max_input_energy=1)
    design = error.value.design
    spent = exact_cost(CART, design.gain, np.zeros((3, 3)), np.eye(1))
    assert design.limits["max_input_energy"].value == pytest.approx(spent, rel=1e-4) and spent >= 21


@pytest.mark.parametrize("weight", [1e-30, 1e-20])
def test_a_tiny_state_weight(weight):
    design = design_lqr(CART, weight, 1)
    assert design.cost == pytest.approx(
        exact_cost(CART, design.gain, weight * np.eye(3), np.eye(1)), rel=1e-4
    )
    assert design.cost == pytest.approx(21, rel=0.02)
    assert design.stability_margin == pytest.approx(exact_margin(CART, design.gain), rel=1e-4)


@pytest.mark.parametrize("design", [lambda plant: design_lqr(plant, 1, 1), stabman.stabilize])
def test_a_repeated_pole_that_no_input_reaches(design):
    plant = Plant(np.kron(np.eye(2), [[1, 0.25], [0, 1]]), [0.0625, 0.25, 0.0625, 0.25], dt=0.25)
    with pytest.raises(StabilizationError, match="mode at 1 is uncontrollable"):
        design(plant)


def test_the_margin_of_a_long_product():
    design = design_lqr(Plant(1, 1, dt=True), 1, 1, horizon=1000, terminal=1)
    assert design.stability_margin == pytest.approx(0.6179104, rel=1e-6)
    turns = PeriodicPlant([Plant(1, 1, dt=True), Plant(1.2, 1, dt=True)] * 500)
    assert design_lqr(turns, 1, 1).stability_margin == pytest.approx(0.6050446, rel=1e-6)


@pytest.mark.parametrize("horizon", [20, 50, 1000])
def test_a_horizon_that_no_constant_gain_stabilizes(horizon):
    plant = Plant([[1.5, 1], [0, 1.2]], [0, 1], [1, 0], dt=True)
    design = design_lqr(plant, 1, 1, horizon=horizon, starts=1 if horizon > 100 else None)
    cost, states = 0, np.eye(2)
    for K in design.gain:
        inputs = -K @ plant.C @ states
        cost += np.sum(states**2) + np.sum(inputs**2)
        states = plant.A @ states + plant.B @ inputs
    assert design.cost == pytest.approx(cost, rel=1e-6) and cost <= 138.64


@pytest.mark.parametrize("structure", [None, [[0, 1]]])
def test_an_unweighted_state_may_overflow(structure):
    plant = Plant(np.diag([2, 0.5]), [0, 1], dt=True)
    design = design_lqr(plant, [0, 1], 1, horizon=600, structure=structure, starts=1)
    assert design.cost == pytest.approx(1.13278, rel=1e-5)
    assert design.stability_margin == pytest.approx(-1)


def test_a_long_horizon_loses_no_start():
    plant = Plant([[0.9, 0.8], [-0.5, 1]], np.eye(2), dt=True)
    design = design_lqr(plant, 1, 1, structure=np.eye(2), horizon=1000, terminal=1)
    assert design.cost <= design_lqr(plant, 1, 1, structure=np.eye(2)).cost


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_plants_near_the_edge(seed):
    outcome = checked_draw(seed)
    assert outcome.error <= 1e-4 and not outcome.is_false_design
