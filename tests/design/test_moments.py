"""Noise, jumps, periods, horizons and discounts: known optima, limits, and bad input."""

import pickle
from functools import partial

import autograd.numpy as anp
import numpy as np
import pytest

import stabman
from stabman import (
    InputError,
    JumpPlant,
    PeriodicPlant,
    Plant,
    StabilizationError,
    Structure,
    design_lqr,
    stabilize,
)

A = np.array([[1.1, 0.3], [0, 0.9]])
B = np.array([[0], [1.0]])
STAYING = [[0.8, 0.2], [0.2, 0.8]]


def p2(A=A, B=B, C=None):
    return Plant(A, B, C, dt=True)


SPRING = Plant([[0, 1], [-1, 0]], B).with_noise([([[0, 0], [1, 0]], None), (None, B / 2)])
POSITION = p2([[1, 1], [0, 1]], C=[1, 0])
MASSES = stabman.models.mass_spring(3).discretized(0.5)
JUMPING = JumpPlant([p2(), p2(A / 2)], STAYING)
#: The plant, the keywords, the cost, and the gain. They are from Kronecker products and SciPy's optimizers.
CASES = {
    "scalar noise": (p2(1.2, 1).with_noise([(0.3, None), (None, 1.1)]), {}, 10.55000623, [0.520656]),
    "input noise": (p2().with_noise([(None, 1.5**0.5 * B)]), {}, 24.80460816, [0.390213, 0.452906]),
    "input noise, output": (p2(C=[1, 1]).with_noise([(None, 1.5**0.5 * B)]), {}, 25.80216581, [0.417289]),
    "Ito": (SPRING, {}, 6.402749693, [0.760958, 1.467966]),
    "Ito, velocity": (SPRING, {"structure": [[0, 1]]}, 8.857131542, [0, 1.430066]),
    "jumps": (JUMPING, {}, 5.997115125, [0.630012, 0.778366, 0.147201, 0.304728]),
    "jumps, common": (JUMPING, {"common_gain": True}, 6.383454307, [0.477619, 0.596222]),
    "jumps, output": (
        JumpPlant([p2(C=[1, 1]), p2(A / 2, C=[1, 1])], STAYING),
        {},
        6.134587880,
        [0.682614, 0.211701],
    ),
    "lost packets": (
        JumpPlant([p2(), p2(B=0 * B)], [[0.9, 0.1], [0.5, 0.5]], [1, 0]),
        {"common_gain": True},
        11.48891196,
        [0.902317, 0.956311],
    ),
    "rates": (
        JumpPlant([Plant([[0, 1], [1, 0]], B), Plant([[0, 1], [1, 0]], B / 5)], [[-1, 1], [3, -3]]),
        {},
        13.57594687,
        [3.684555, 3.684555, 1.778278, 1.778278],
    ),
    "period": (PeriodicPlant([p2(), p2(A.T)]), {}, 23.31494219, [0.654480, 0.734851, 1.731395, 0.687774]),
    "period, output": (
        PeriodicPlant([p2(C=[1, 1]), p2(A.T, C=[1, 1])]),
        {},
        25.09548357,
        [1.233461, -7.330975],
    ),
    "position, 2": (PeriodicPlant([POSITION] * 2), {}, 45.19840216, [-0.944663, 2.612468]),
    "position, 3": (PeriodicPlant([POSITION] * 3), {}, 30.40991206, [-0.961726, 1.938501, -0.018052]),
    "discount": (p2(), {"discount": 0.7}, 5.993332034, [0.400243, 0.621561]),
    "discount, mask": (p2(), {"discount": 0.7, "structure": [[0, 1]]}, 8.646259611, [0, 0.711752]),
    "discounted time": (
        Plant([[0, 1], [0, 0]], B),
        {"discount": np.exp(-0.5)},
        2.444706407,
        [0.648631, 1.286152],
    ),
    "horizon": (p2(), {"horizon": 10, "terminal": np.eye(2)}, 11.19643282, None),
    "horizon, common": (
        p2(),
        {"horizon": 10, "terminal": 1, "common_gain": True},
        11.25077793,
        [0.877038, 0.902568],
    ),
    "horizon, mask": (
        MASSES,
        {"horizon": 8, "terminal": 1, "structure": stabman.models.mass_spring_mask(3)},
        29.62839716,
        None,
    ),
}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(CASES)))
def test_known_optima(name, seed):
    plant, keywords, cost, gain = CASES[name]
    design = design_lqr(plant, 1, 1, seed=seed, **keywords)
    assert design.converged and design.cost == pytest.approx(cost, rel=1e-7)
    assert gain is None or design.gain.ravel() == pytest.approx(gain, abs=2e-5)


@pytest.mark.parametrize(
    ("name", "ideal"),
    [
        ("input noise, output", "input noise"),
        ("jumps, common", "jumps"),
        ("period, output", "period"),
        ("horizon, common", "horizon"),
        ("Ito, velocity", "Ito"),
    ],
)
def test_the_lower_bound_is_the_best_state_feedback(name, ideal):
    plant, keywords, _, _ = CASES[name]
    design = pickle.loads(pickle.dumps(design_lqr(plant, 1, 1, **keywords)))
    assert design.lower_bound == pytest.approx(CASES[ideal][2], rel=1e-8)
    assert "mean-square pole" in str(design) and "caution" not in str(design)


def test_a_discounted_design_says_when_it_is_not_stable():
    design = design_lqr(p2(), 1, 1, discount=0.7, structure=[[0, 1]])
    assert design.stability_margin == pytest.approx(-0.1) and "not stable" in str(design)
    assert pytest.approx(A - B @ design.gain) == design.closed_loop.A


def test_no_noise_and_equal_modes_give_the_plain_design():
    plant = p2(C=[1, 1])
    plain = design_lqr(plant, 1, 1)
    assert design_lqr(plant.with_noise([(0 * A, None)]), 1, 1).cost == plain.cost
    for modal in JumpPlant([plant] * 2, STAYING), PeriodicPlant([plant] * 3):
        design = design_lqr(modal, 1, 1, common_gain=True)
        assert (design.cost, design.stability_margin) == pytest.approx(
            (plain.cost, plain.stability_margin), rel=1e-6
        )


def test_weights_for_each_step_give_the_time_varying_riccati_recursion():
    plants = [p2(A * (1 + k / 10), B / (1 + k)) for k in range(4)]
    Q = [np.diag([1.0, k]) for k in range(4)]
    design = design_lqr(PeriodicPlant(plants), Q, 2, horizon=4, terminal=3, discount=0.9)
    P = 3 * np.eye(2)
    for plant, weight, gain in reversed(list(zip(plants, Q, design.gain, strict=True))):
        K = np.linalg.solve(2 + 0.9 * plant.B.T @ P @ plant.B, 0.9 * plant.B.T @ P @ plant.A)
        P = weight + 0.9 * plant.A.T @ P @ (plant.A - plant.B @ K)
        assert gain == pytest.approx(K)
    assert design.cost == pytest.approx(np.trace(P))


def test_bounds_constraints_a_margin_and_an_energy():
    jumping = partial(design_lqr, JUMPING, 1, 1, starts=1)
    free = jumping()
    bounded = jumping(bounds=(None, 0.5))
    assert bounded.gain.max() == 0.5 and bounded.cost > free.cost and bounded.converged
    same = jumping(constraints=[(lambda K: K, 0.5)])
    assert same.cost == pytest.approx(bounded.cost, rel=1e-5)
    small = jumping(constraints=[(lambda K: anp.sum(K[0] ** 2), 0.4)])
    assert np.sum(small.gain[0] ** 2) == pytest.approx(0.4, rel=1e-5)
    fast = jumping(margin=free.stability_margin + 0.05)
    assert fast.stability_margin == pytest.approx(free.stability_margin + 0.05, rel=1e-4)
    assert jumping(max_input_energy=0.3).limits["max_input_energy"].active
    assert design_lqr(p2(), 1, 1, discount=0.5, margin=0.2).stability_margin == pytest.approx(0.2, rel=1e-4)


def test_structures_for_all_modes_and_for_each():
    tied = design_lqr(JUMPING, 1, 1, structure=Structure.tied([[1, 1]]))
    assert tied.cost == pytest.approx(CASES["jumps, output"][2], rel=1e-7)
    own = design_lqr(JUMPING, 1, 1, structure=[[[1, 1]], [[0, 0]]], n_jobs=2)
    assert own.gain[0].all() and not own.gain[1].any()
    assert design_lqr(JUMPING, 1, 1, structure=[[[1, 1]], [[0, 0]]], initial=own).cost == pytest.approx(
        own.cost
    )


@pytest.mark.parametrize("name", ["input noise, output", "Ito", "position, 2", "rates"])
def test_stabilize(name):
    design = stabilize(CASES[name][0], margin=0.01)
    assert design.stability_margin >= 0.01
    assert design.cost == pytest.approx((1 if CASES[name][0].dt else 0) - design.stability_margin)


@pytest.mark.parametrize("C", [None, [1, 1]])
def test_a_mode_that_is_never_visited_keeps_a_finite_gain(C):
    design = design_lqr(JumpPlant([p2(C=C), p2(A / 2, C=C)], [[1, 0], [0.5, 0.5]], [1, 0]), 1, 1)
    assert design.cost == pytest.approx(design_lqr(p2(C=C), 1, 1).cost) and abs(design.gain).max() < 100


@pytest.mark.parametrize("plant", [p2(1.2, 1).with_noise([(None, 2)]), Plant(1, 1).with_noise([(None, 1)])])
def test_noise_that_is_too_strong(plant):
    with pytest.raises(StabilizationError, match="noise is too strong for any gain"):
        design_lqr(plant, 1, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: JumpPlant([p2()] * 2, [[0.5, 0.5], [0.5, 0.4]]),
            "row 1 of transitions sums to 0.9; expected 1",
        ),
        (
            lambda: JumpPlant([p2()] * 2, [[1.1, -0.1], [0, 1]]),
            "row 0 of transitions has the negative probability",
        ),
        (lambda: JumpPlant([Plant(A, B)] * 2, STAYING), "row 0 of transitions sums to 1; expected 0"),
        (lambda: JumpPlant([p2()] * 2, STAYING, [1, 1]), "initial sums to 2"),
        (lambda: PeriodicPlant([p2(), p2(1, 1)]), "plant 1 has"),
        (lambda: PeriodicPlant([Plant(A, B, dt=0.1), Plant(A, B, dt=0.2)]), "plant 1 has the sample time"),
        (lambda: PeriodicPlant([p2(), Plant(A, B, [1, 1], 1, dt=True)]), "plant 1: a plant with feedthrough"),
        (lambda: p2().with_noise([(A, A)]), "dB of noise 0 has shape"),
        (lambda: design_lqr(p2(), 1, 1, discount=1.5), r"discount must be a factor in \(0, 1\]"),
        (lambda: design_lqr(p2(), 1, 1, discount=0), "discount must be"),
        (lambda: design_lqr(Plant(A, B), 1, 1, horizon=5), "discretized"),
        (lambda: design_lqr(p2(), 1, 1, terminal=1), "give horizon"),
        (lambda: design_lqr(JUMPING, 1, 1, order=1), "order is not available for noise"),
        (lambda: stabman.models.heat(40).with_noise([]), "sparse plant is not covered"),
        (lambda: stabman.design_hinf(JUMPING), "design_hinf is not available for noise"),
        (lambda: stabman.h2_problem(stabman.StabilizingGains(JUMPING)), "not covered"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("plant", [p2(C=[1, 1]), JumpPlant([p2(C=[1, 1]), p2(A / 2, C=[1, 1])], STAYING)])
def test_a_long_horizon_is_cut_without_loss(plant):
    """The optimizer that is given works on all the steps."""
    design = design_lqr(plant, 1, 1, horizon=80, starts=1)
    uncut = design_lqr(plant, 1, 1, horizon=80, starts=1, optimizer=stabman.BFGS(tolerance=1e-7))
    assert design.converged and design.cost == pytest.approx(uncut.cost, rel=1e-8)
    problem = stabman.lqr_problem(stabman.StabilizingGains(plant, horizon=80), 1, 1)
    assert design.cost == pytest.approx(problem.cost(design.gain), rel=1e-13)


def test_a_long_horizon_is_no_worse_than_the_constant_gain():
    """Late moments are faint and of low rank, and an undamped model would throw their gains far off."""
    plant = stabman.models.random_plant(12, 3, dt=True, radius=1.1, seed=6)
    mask = np.random.default_rng(6).random((3, 12)) < 0.4
    design = design_lqr(plant, 1, 1, structure=mask, horizon=150, starts=1)
    assert design.converged and design.cost < design_lqr(plant, 1, 1, structure=mask).cost
    assert abs(design.gain).max() < 2


@pytest.mark.parametrize("angle", np.linspace(0.1, 1.5, 8))
def test_rounding_cannot_lower_the_cost_of_a_horizon(angle):
    """The first step leaves the state on a line, and the later loops explode across that line."""
    along = np.outer(*[[np.cos(angle), np.sin(angle)]] * 2)
    loops = np.array([along] + [0.5 * along + 3 * (np.eye(2) - along)] * 39)
    M = stabman.StabilizingGains(p2(np.zeros((2, 2)), np.eye(2)), horizon=40)
    assert stabman.lqr_problem(M, 1, 1e-30).cost(-loops) >= 2 + 4 / 3
