"""Bounds, margins, limits on other costs and targets, at the entry points and in `SQP`."""

import pickle

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize

import stabman
from stabman import (
    SQP,
    InfeasibleError,
    InputError,
    Plant,
    StabilizingGains,
    design_h2,
    design_hinf,
    design_lqr,
    models,
)
from tests.support import assert_close, both_domains, general_plant, growth, lft, lqr_cost, peer_hinf

DOUBLE = Plant([[0, 1], [0, 0]], [0, 1])
I2 = np.eye(2)
each_seed = pytest.mark.parametrize("seed", range(3))


def size(K):
    return anp.sum(K**2)


def position_variance():
    return stabman.lqr_problem(StabilizingGains(DOUBLE), np.diag([1, 0]), 0)


@each_seed
@pytest.mark.parametrize(
    ("limits", "gain", "cost"),
    [
        (lambda: {"bounds": (-1, 1)}, (0.7548777, 1), 3.864515769),
        (lambda: {"constraints": [(size, 1)]}, (0.5485838, 0.8360956), 4.302340),
        (lambda: {"constraints": [(position_variance(), 1)]}, (1.688637, 2.092194), 3.773654168),
        (lambda: {"margin": 1.5}, (2.25, 3), 4.167824074),
    ],
    ids=["bounds", "size", "variance", "margin"],
)
def test_the_double_integrator(limits, gain, cost, seed):
    design = design_lqr(DOUBLE, I2, 1, seed=seed, **limits())
    assert design.cost == pytest.approx(cost, rel=1e-6) and design.converged
    assert_close(design.gain, [gain], 1e-5)
    (report,) = design.limits.values()
    assert report.active and report.met and "active" in str(design)


@each_seed
def test_h2_under_an_hinf_limit(seed):
    plant = Plant(DOUBLE.A, DOUBLE.B, B1=DOUBLE.B, C1=np.eye(3, 2), D12=[0, 0, 1])
    design = design_h2(plant, constraints=[(stabman.hinf_problem(StabilizingGains(plant)), 1.2)], seed=seed)
    assert design.cost == pytest.approx(1.45948837, rel=1e-6) and design.converged
    assert peer_hinf(lft(plant, design.gain)) <= 1.2 * (1 + 1e-6)


def test_bounds_on_the_chain():
    plant, mask = models.mass_spring(50), models.mass_spring_mask(50)
    design = design_lqr(plant, 1, 1, structure=mask, bounds=(-0.8, 0.8))
    assert design.cost == pytest.approx(238.3093405, rel=1e-8) and abs(design.gain).max() == 0.8


def test_bounds_on_many_entries():
    plant = models.random_plant(40, 12, seed=0)
    limit = 0.3 * abs(design_lqr(plant, 1, 1).gain).max()
    design = design_lqr(plant, 1, 1, bounds=(-limit, limit), starts=1)
    slope = stabman.lqr_problem(StabilizingGains(plant), 1, 1).euclidean_gradient(design.gain)
    held = abs(design.gain) == limit
    assert design.converged and held.any() and (slope * design.gain)[held].max() < 0
    assert abs(slope[~held]).max() < 1e-4 * abs(slope).max()


def test_a_multiplier_is_the_slope_of_the_cost():
    designs = [design_lqr(DOUBLE, I2, 1, constraints=[(size, limit)]) for limit in (0.999, 1, 1.001)]
    slope = (designs[0].cost - designs[2].cost) / 0.002
    assert designs[1].limits["constraints[0]"].multiplier == pytest.approx(slope, rel=1e-3)
    low, middle, high = (design_lqr(DOUBLE, I2, 1, bounds=(None, limit)) for limit in (0.999, 1, 1.001))
    assert_close(middle.limits["bounds"].multiplier, [[0, (low.cost - high.cost) / 0.002]], 1e-3)
    loose = design_lqr(DOUBLE, I2, 1, constraints=[(size, 100)]).limits["constraints[0]"]
    assert not loose.active and loose.multiplier == 0


@both_domains
@pytest.mark.parametrize("seed", range(3))
def test_several_limits_agree_with_slsqp(dt, seed):
    plant = general_plant(np.random.default_rng(seed), dt)
    free = design_lqr(plant, 1, 1)
    limit, bound = 0.5 * size(free.gain), 0.6 * abs(free.gain).max()
    design = design_lqr(plant, 1, 1, constraints=[(size, limit)], bounds=(-bound, bound))
    peer = scipy.optimize.minimize(
        lambda x: lqr_cost(plant, x.reshape(2, 3), np.eye(4), I2),
        0.9 * design.gain.ravel(),
        method="SLSQP",
        bounds=[(-bound, bound)] * 6,
        constraints={"type": "ineq", "fun": lambda x: limit - x @ x},
        tol=1e-12,
    )
    assert design.cost == pytest.approx(peer.fun, rel=1e-6) and size(design.gain) <= limit * (1 + 1e-6)


@both_domains
@pytest.mark.parametrize("order", [0, 1])
def test_hinf_with_bounds_and_a_margin(dt, order):
    plant = general_plant(np.random.default_rng(1), dt)
    design = design_hinf(plant, order=order, margin=0.4, bounds=(-1, 1))
    assert abs(design.gain).max() <= 1 and design.stability_margin >= 0.4 * (1 - 1e-6)
    assert design.cost == pytest.approx(peer_hinf(lft(plant, design.controller.to_control())), rel=1e-7)
    assert pickle.loads(pickle.dumps(design)).limits.keys() == {"bounds", "margin"}


def test_sqp_from_outside_its_limits_with_another_plant():
    other = Plant([[0, 1], [3, 0]], [0, 1])  # the start does not stabilize it
    limit = stabman.lqr_problem(StabilizingGains(other), 1, 1)
    result = SQP().run(
        stabman.lqr_problem(StabilizingGains(DOUBLE), 1, 1), initial_point=[1, 1], constraints=[(limit, 25)]
    )
    assert result.converged and lqr_cost(other, result.point, I2, np.eye(1)) == pytest.approx(25, rel=1e-6)
    assert all(growth(DOUBLE, record.point) < 0 for record in result.history)


def test_sqp_converges_on_a_kink():
    plant = Plant([[0, 1], [-1, -0.1]], [0, 1]).with_lqg_channels()
    problem = stabman.hinf_problem(
        StabilizingGains([plant, Plant([[0, 1], [-4, -0.1]], [0, 3]).with_lqg_channels()])
    )
    result = SQP().run(problem, initial_point=[0, 1])
    peer = scipy.optimize.minimize(
        lambda x: problem.cost(x[None]), result.point[0], method="Nelder-Mead", tol=1e-10
    )
    assert result.converged and result.cost <= peer.fun * (1 + 1e-7)


def test_a_target_gives_a_milder_controller():
    plant = Plant(-1, 1).with_lq_channels(1, 1e-6)
    mild, best = design_hinf(plant, target=0.5), design_hinf(plant)
    assert mild.status == "target_reached" and mild.cost <= 0.5 and abs(mild.gain) < 0.1 * abs(best.gain)


@pytest.mark.parametrize(
    ("limits", "name"),
    [({"margin": 2, "bounds": (-1, 1)}, "margin"), ({"constraints": [(size, -1)]}, r"constraints\[0\]")],
)
def test_limits_that_cannot_be_met(limits, name):
    with pytest.raises(InfeasibleError, match=name) as caught:
        design_lqr(DOUBLE, I2, 1, **limits)
    assert growth(DOUBLE, caught.value.design.gain) < 0


def test_stabilize_within_bounds():
    plant = Plant([[0, 1], [1, 0]], [0, 1])
    design = stabman.stabilize(plant, bounds=(-1.2, 1.2), margin=0.3)
    assert abs(design.gain).max() <= 1.2 and growth(plant, design.gain) <= -0.3
    with pytest.raises(stabman.StabilizationError, match="bounds"):
        stabman.stabilize(plant, bounds=(-0.5, 0.5))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": (1, -1)}, "crossed"),
        ({"bounds": 1}, "pair"),
        ({"bounds": (-1, 1), "structure": stabman.Structure.from_mask([[0, 1]], [[2, 0]])}, "fixes entry"),
        ({"constraints": (size, 1)}, "list of pairs"),
        ({"constraints": [(lambda K: K, [1, 2, 3])]}, "one number"),
        ({"margin": -1}, "margin"),
    ],
)
def test_bad_limits(keywords, message):
    with pytest.raises(InputError, match=message):
        design_lqr(DOUBLE, I2, 1, **keywords)
