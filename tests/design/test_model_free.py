from functools import partial

import numpy as np
import pymanopt
import pytest

from examples.model_free import simulator
from stabman import (
    InputError,
    NotStabilizingError,
    Plant,
    StabilizingGains,
    ZerothOrder,
    design_hinf,
    design_hinf_model_free,
    estimate_hinf_norm,
    hinf_problem,
    models,
)

from ..support import DIAGONAL, example_one, general_plant, growth, lft, peer_hinf

SIMULATE = simulator(models.three_state(1))


def test_zeroth_order_with_the_settings_of_the_paper():
    problem = hinf_problem(StabilizingGains(models.three_state(1), metric="euclidean"))
    result = ZerothOrder(1e-3, 1e-4, seed=0).run(
        problem, initial_point=[0, 0], callback=lambda r: r.cost < 5.515
    )
    assert result.cost <= 1.002 * 5.506866127


def test_zeroth_order_on_a_noisy_cost_with_far_too_long_steps():
    exact, noise = example_one(False), np.random.default_rng(0)
    M = exact.manifold
    noisy = pymanopt.Problem(M, pymanopt.function.numpy(M)(lambda K: exact.cost(K) + 1e-4 * noise.normal()))
    result = ZerothOrder(lambda k: 2e-4, 1e-2, seed=0, max_iterations=1500).run(
        noisy, initial_point=DIAGONAL[2][0]
    )
    assert exact.cost(result.point) == pytest.approx(DIAGONAL[1], 1e-3)
    wild = ZerothOrder(10, 10, seed=0, max_iterations=20).run(noisy, initial_point=DIAGONAL[2][0])
    assert all(growth(M.plant, r.point) < 0 and M.structure.contains(r.point) for r in wild.history)
    assert wild.cost == min(r.cost for r in wild.history)


@pytest.mark.parametrize("seed", range(3))
def test_zeroth_order_tunes_itself(seed):
    problem = hinf_problem(StabilizingGains(models.three_state(1)))
    result = ZerothOrder(seed=seed).run(problem, initial_point=[0, 0])
    assert result.status == "converged" and result.cost == pytest.approx(5.506866127, 1e-6)
    assert result.gradient_evaluations == 0


@pytest.mark.parametrize("least", [-5.0, 0.0, 5.0])
def test_self_tuning_follows_a_narrow_kinked_valley(least):
    M = pymanopt.manifolds.Euclidean(3)
    cost = pymanopt.function.numpy(M)(
        lambda x: least + 1e3 * abs(x[0] - x[1]) + abs(x[0] + x[1] - 2) + (x[2] - 30) ** 2
    )
    result = ZerothOrder(seed=0).run(pymanopt.Problem(M, cost), initial_point=[4, 0, 0])
    assert result.status == "converged" and result.point == pytest.approx([1, 1, 30], abs=1e-3)


def test_zeroth_order_takes_both_settings_or_neither():
    with pytest.raises(InputError, match="both step_size and radius"):
        ZerothOrder(1e-3)


def test_the_drawn_iterate():
    def drawn(seed):
        optimizer = ZerothOrder(1e-4, 1e-3, output="random", seed=seed, max_iterations=4)
        result = optimizer.run(example_one(False), initial_point=DIAGONAL[2][0])
        return [record.cost for record in result.history].index(result.cost)

    assert {drawn(seed) for seed in range(25)} == {0, 1, 2, 3}


@pytest.mark.parametrize("seed", range(5))
def test_estimates(seed):
    plant, K = general_plant(np.random.default_rng(seed), True, radius=0.8, D11=True), np.zeros((2, 3))
    estimate = partial(estimate_hinf_norm, partial(simulator(plant), K), 5, iterations=6, seed=0)
    errors = [1 - estimate(horizon=horizon) / peer_hinf(lft(plant, K)) for horizon in (40, 80, 200)]
    assert 0 < errors[2] < min(errors[1], 0.01) and errors[1] < errors[0]
    power, lanczos = (estimate(horizon=40, method=method, start="random") for method in ("power", "lanczos"))
    assert power < lanczos


def test_estimate_is_the_norm_of_the_toeplitz_matrix():
    simulate = partial(SIMULATE, np.zeros((1, 2)))
    matrix = np.array([simulate(unit.reshape(24, 3)).ravel() for unit in np.eye(72)])
    for method in ("lanczos", "power"):
        estimate = estimate_hinf_norm(
            simulate, 3, horizon=24, iterations=60, seed=0, method=method, start="random"
        )
        assert estimate == pytest.approx(np.linalg.norm(matrix, 2), 1e-5)


@pytest.mark.parametrize(
    "plant",
    [
        models.three_state(1),
        models.three_state(2),
        models.random_plant(3, 2, 2, dt=True, radius=0.8, seed=0).with_lqg_channels(),
    ],
)
def test_design_is_near_the_model_based_optimum(plant):
    calls = []

    def simulate(K, w):
        calls.append(1)
        return simulator(plant)(K, w)

    design = design_hinf_model_free(simulate, np.zeros(plant.D.T.shape), plant.B1.shape[1], horizon=100)
    true = peer_hinf(lft(plant, design.gain))
    assert design.converged and true <= 1.02 * design_hinf(plant, starts=2).cost
    assert design.cost == pytest.approx(true, 0.02) and design.simulations == len(calls)
    assert "estimates" in str(design) and not hasattr(design, "closed_loop")


def test_structure_limits_and_seed():
    run = partial(design_hinf_model_free, simulator(models.three_state(2)), np.zeros((2, 2)), 3, horizon=40)
    first, second = (run(structure=np.eye(2), max_simulations=300) for _ in range(2))
    assert (first.status, first.simulations, first.gain[0, 1]) == ("max_simulations", 300, 0)
    assert (first.gain == second.gain).all() and first.cost < first.history[0].cost
    assert run(max_time=0).status == "max_time" and run(callback=lambda record: True).status == "callback"


def test_bad_simulators():
    with pytest.raises(InputError, match=r"shape \(4, 50\).*expected \(50, "):
        design_hinf_model_free(lambda K, w: SIMULATE(K, w).T, [0, 0], 3, horizon=50)
    for gain in (1.0, 1e9):
        with pytest.raises(NotStabilizingError, match="grows"):
            design_hinf_model_free(SIMULATE, [gain, 0], 3, horizon=50)
    with pytest.warns(UserWarning, match="horizon of 30 steps is too short"):
        estimate_hinf_norm(
            partial(simulator(Plant(0.99, 1, dt=True, B1=1, C1=1)), np.zeros((1, 1))),
            1,
            horizon=30,
            iterations=2,
        )
    error, answers = OverflowError("mine"), iter(range(100))

    def failing(K, w):
        if next(answers) == 99:
            raise error
        return SIMULATE(K, w)

    with pytest.raises(OverflowError) as caught:
        design_hinf_model_free(failing, [0, 0], 3, horizon=50)
    assert caught.value is error
