"""Saddles, hopeless orders, real units: inputs on which a local search easily ends badly."""

import numpy as np
import pytest

import stabman
from benchmarks.units import pair, peer_norm
from benchmarks.weighted_loops import loops
from stabman import Plant, design_h2, design_hinf, design_lqr
from tests.support import lft, peer_hinf

each_seed = pytest.mark.parametrize("seed", range(5))
SADDLED = Plant([[0, 3, -1], [-3, -1, 1], [1, -1, 0]], [[0], [-2], [-2]], [[-2, 0, 2], [0, 0, -2]])
SAMPLED = Plant([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0], dt=0.1)
LQG = Plant(-np.diag([1, 2]), [1, 1], [1, 1]).with_lqg_channels(10, 1, 10, 1)


def test_a_start_at_a_saddle():
    design = design_lqr(SADDLED, 1, 0.01, initial=[[0.5096811394147824, 1.0208546107847045]])
    assert design.converged and design.cost < 3.2


@pytest.mark.parametrize("seed", range(10))
def test_the_better_of_two_minima(seed):
    assert design_lqr(SADDLED, 1, 0.01, seed=seed).cost == pytest.approx(2.460879593, rel=1e-8)


@each_seed
def test_a_controller_that_is_cut_off(seed):
    keywords = {"order": 1, "strictly_proper": True, "initial": [[0, 0], [0, -1]], "seed": seed}
    assert design_h2(LQG, **keywords).cost ** 2 == pytest.approx(61.21847062, rel=1e-8)
    assert design_hinf(LQG, **keywords).cost == pytest.approx(6.832, rel=2e-4)


@pytest.mark.parametrize("design", [design_h2, design_hinf])
def test_a_start_in_a_bad_basis(design):
    plant = stabman.models.random_plant(5, 1, 1, seed=3).with_lqg_channels()
    K, T = np.array([[0, 0.1, 0.1], [0.1, -1, 0], [0.1, 0, -2]]), np.eye(3)
    T[1:, 1:] = [[1, 1], [1, 1 + 4e-6]]
    good, bad = (
        design(plant, order=2, strictly_proper=True, initial=start) for start in (K, T @ K @ np.linalg.inv(T))
    )
    assert bad.cost == pytest.approx(good.cost, rel=1e-4)


def test_an_order_that_cannot_be_stabilized():
    records = []
    with pytest.raises(stabman.StabilizationError, match="higher order"):
        stabman.stabilize(SAMPLED, max_time=10, callback=records.append)
    # The search gives up after 12 starts that fail alike. Each ends its homotopy as the gap closes, and its
    # descent on the growth as that slows, in about 37 iterations of the 120 that the two may take.
    starts = sum(record.iteration == 1 for record in records)
    assert starts == 12 and len(records) < 40 * starts
    assert design_lqr(SAMPLED, 1, 1, order=1).cost == pytest.approx(69.13015496, rel=1e-7)


def test_growths_that_differ_by_rounding_near_zero_end_the_search_early():
    """Without the acceleration, no gain moves the sum of a triple integrator's poles from zero."""
    plant = stabman.Plant(np.eye(3, k=1), [0, 0, 1], np.eye(2, 3))
    with pytest.raises(stabman.StabilizationError, match="from 12 starts"):
        design_lqr(plant, 1, 1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["levitator", "tank", "servo", "drive"])
def test_weighted_loops(name):
    best, plant, keywords = loops()[name]
    design = design_hinf(plant, **keywords)
    assert design.cost <= 1.01 * best
    assert design.cost == pytest.approx(peer_hinf(lft(plant, design.controller.to_control())), rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_other_units_give_the_same_cost(seed):
    plant, other, order, units = pair(seed)
    design = design_hinf(other, order=order)
    assert design.cost == pytest.approx(design_hinf(plant, order=order).cost, rel=1e-3)
    assert design.cost == pytest.approx(peer_norm(plant, design.controller, units), rel=1e-5)


def test_an_order_that_would_exhaust_the_memory_is_refused():
    plant = stabman.Plant([[0, 1], [-1, 0]], [0, 1], [1, 0]).with_lqg_channels()
    with pytest.raises(stabman.InputError, match="order of at most 2"):
        stabman.design_hinf(plant, order=1000, max_time=0.2)
