import numpy as np
import pytest
import scipy.optimize

from stabman import Plant, StabilizationError, design_lqr, models

from ..support import (
    assert_close,
    both_domains,
    every_structure,
    general_plant,
    growth,
    lqr_cost,
    riccati_gain,
    structure_of,
)


def energy(plant, K):
    return lqr_cost(plant, K, 0 * plant.A, np.eye(len(K)))


@both_domains
def test_without_structure_it_is_a_riccati_gain(dt):
    plant, Q, R = models.random_plant(5, 2, dt=dt, radius=1.02, seed=0), np.eye(5), 0.1 * np.eye(2)
    gain = riccati_gain(plant.A, plant.B, Q, R + 3 * np.eye(2), dt)
    design = design_lqr(plant, Q, R, max_input_energy=energy(plant, gain))
    assert_close(design.gain, gain, 1e-8)
    assert design.converged and design.lower_bound == pytest.approx(design.cost, 1e-9)


@both_domains
@every_structure
def test_structured_design_against_slsqp(dt, kind):
    random = np.random.default_rng(0)
    plant, structure = general_plant(random, dt, radius=0.9, D=True), structure_of(kind, random)
    weights = np.eye(4), 0.1 * np.eye(2)
    free = design_lqr(plant, *weights, structure=structure)
    limit = 0.4 * energy(plant, free.gain)
    assert_close(
        design_lqr(plant, *weights, structure=structure, max_input_energy=3 * limit).gain, free.gain, 1e-5
    )
    design = design_lqr(plant, *weights, structure=structure, max_input_energy=limit)
    assert design.converged and structure.contains(design.gain) and energy(plant, design.gain) <= limit
    assert design.lower_bound <= design.cost == pytest.approx(lqr_cost(plant, design.gain, *weights))

    def at(x):
        return design.gain + 0.01 * np.tensordot(x, structure.basis, 1)

    peer = scipy.optimize.minimize(
        lambda x: lqr_cost(plant, at(x), *weights) if growth(plant, at(x)) < 0 else 1e9,
        np.zeros(structure.dimension),
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda x: limit - energy(plant, at(x)) if growth(plant, at(x)) < 0 else -1,
        },
        tol=1e-12,
    )
    assert design.cost <= peer.fun * (1 + 1e-8)


def test_each_plant_of_a_list_meets_the_limit():
    plants = [models.random_plant(3, 2, 2, seed=seed) for seed in (1, 2)]
    design = design_lqr(plants, np.eye(3), 0.01 * np.eye(2), max_input_energy=0.05)
    assert max(energy(plant, design.gain) for plant in plants) == pytest.approx(0.05, 1e-5)


@pytest.mark.parametrize("structure", [None, [1, 0]])
def test_a_limit_below_what_stabilization_needs(structure):
    with pytest.raises(
        StabilizationError, match=r"least found is (2|2\.000\d*)\. Loosen"
    ):  # k^2 / (2 (k - 1)) at k = 2
        design_lqr(Plant(np.diag([1, -1]), [1, 0]), np.eye(2), 1, structure=structure, max_input_energy=1.5)


@pytest.mark.filterwarnings("error")
def test_no_energy_at_all():
    assert not design_lqr(Plant(-1, 1), 1, 1, max_input_energy=0).gain.any()
    with pytest.raises(StabilizationError, match="least found is 2"):
        design_lqr(Plant(1, 1), 1, 1, max_input_energy=0)
