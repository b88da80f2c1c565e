"""`design_h2` and `design_hinf` on dense plants."""

import control
import numpy as np
import pytest
import scipy.io

from stabman import (
    BFGS,
    GradientSampling,
    InputError,
    Plant,
    StabilizationError,
    Structure,
    design_h2,
    design_hinf,
    design_lqr,
    models,
)
from stabman.systems.forms import plant_of, realization_of
from stabman.systems.plant import replaced
from stabman.systems.reduction.balanced import with_fewer_ports

from ..support import (
    both_domains,
    compleib,
    data,
    general_plant,
    joint_system,
    lft,
    peer_h2,
    peer_hinf,
    precise_h2,
)


@pytest.mark.parametrize(("number", "minimum"), [(1, 5.506866127), (2, 4.898979486)])
def test_minima_of_guo_et_al(number, minimum):
    assert design_hinf(models.three_state(number)).cost == pytest.approx(minimum, 1e-7)


@pytest.mark.parametrize(
    ("name", "published"), [("AC15", 15.29195), ("HF2D11", 7.72375e4), ("DLR2", 4006.65), ("HE4", 22.83825)]
)
def test_published_static_designs(name, published):
    design = design_hinf(plant := compleib(name))
    assert design.cost <= published
    assert design.cost == pytest.approx(peer_hinf(lft(plant, design.gain)), 1e-6)


@pytest.mark.parametrize("name", ["HE3", "TMD", "NN1"])
def test_designs_at_a_limit_report_their_true_norm(name):
    """A faint resonance next to the axis, a pole that ends in rounding, and a gain that runs off."""
    design = design_hinf(plant := compleib(name))
    assert design.cost == pytest.approx(peer_hinf(lft(plant, design.gain)), 1e-4)


def test_a_gain_without_bound_is_no_larger_than_it_pays():
    """NN1's norm falls to 13.8473 as the gain passes 1e9, and is within 1e-4 of that from about 1e6."""
    design = design_hinf(compleib("NN1"))
    assert design.status == "unbounded_gain" and design.cost <= 13.8473 * (1 + 1e-4)
    assert np.linalg.norm(design.gain) < 2e8


@pytest.mark.parametrize(("design_for", "peer"), [(design_hinf, peer_hinf), (design_h2, peer_h2)])
def test_a_disturbance_on_each_of_many_states(design_for, peer):
    """The search runs on a model with fewer states and ports, and must end where one on the plant does."""
    heat = models.heat(9, reaction=25)
    plant = Plant(heat.A.toarray(), heat.B, heat.C).with_lq_channels(np.eye(81), np.eye(2))
    design = design_for(plant, starts=1)
    assert design.cost == pytest.approx(peer(lft(plant, design.gain)), 1e-6)
    polished = design_for(plant, initial=design, optimizer=BFGS(max_iterations=3))
    assert polished.cost >= design.cost * (1 - 1e-4)


@both_domains
def test_fewer_ports_keep_the_norms(dt):
    random, K = np.random.default_rng(0), 0.01 * np.ones((2, 3))
    plant = replaced(
        models.random_plant(4, 2, 3, dt=dt, radius=0.5, seed=0),
        B1=random.standard_normal((4, 20)),
        C1=random.standard_normal((15, 4)),
        D11=np.zeros((15, 20)),
        D12=random.standard_normal((15, 2)),
        D21=random.standard_normal((3, 20)),
    )
    small = plant_of(with_fewer_ports(realization_of(plant)), plant.dt)
    assert small.D11.shape == (6, 7)
    assert peer_hinf(lft(small, K)) == pytest.approx(peer_hinf(lft(plant, K)), 1e-9)


@pytest.mark.parametrize("name", ["ROC1", "TMD", "PAS"])
def test_h2_designs_at_a_limit_report_their_true_norm(name):
    design = design_h2(P := compleib(name), seed=1)
    assert design.cost == pytest.approx(precise_h2(P, design.gain), 1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("design_for", "name", "seed"), [(design_h2, "CSE1", 0), (design_hinf, "TF2", 1)])
def test_a_controller_state_that_ends_up_idle(design_for, name, seed):
    """Nothing excites it, so the metric is singular to rounding."""
    plant = compleib(name)
    assert design_for(plant, order=1, seed=seed).cost <= design_for(plant, seed=seed).cost * (1 + 1e-6)


def test_an_h2_failure_names_the_feedthrough():
    with pytest.raises(StabilizationError, match=r"D12 K D21 = 0, which leaves 0 of 1"):
        design_h2(Plant(1, 1, 1).with_lqg_channels())


def test_steel_rail():
    file = scipy.io.loadmat(data("rail/rail_109.mat"))
    plant = Plant(file["A"], file["B"], file["C"], E=file["E"]).with_lqg_channels()
    design = design_hinf(plant, order=2, strictly_proper=True)
    assert design.lower_bound == pytest.approx(0.439812, abs=1e-6) and design.cost <= 0.440143
    assert not design.controller.D.any()


def test_singular_problem():
    channels = {"B1": [0.992, 0], "C1": [1, -0.8], "D11": 0.8, "D12": 0, "D21": 1}
    assert design_hinf(
        Plant([[-0.01, -0.992], [0, -0.75]], [0, 1], [0, -1], **channels)
    ).cost == pytest.approx(0.8)


@both_domains
@pytest.mark.parametrize(("design_for", "peer"), [(design_hinf, peer_hinf), (design_h2, peer_h2)])
def test_python_control_closes_the_same_loop(dt, design_for, peer):
    plant = general_plant(
        np.random.default_rng(1), dt, radius=1.1, D=True, E=True, D11=dt or peer is peer_hinf
    )
    design = design_for(plant, order=1, starts=2)
    assert design.cost == pytest.approx(peer(lft(plant, design.controller.to_control())), 1e-7)
    assert design.cost == pytest.approx(peer(design.closed_loop.to_control()), 1e-7)
    assert design.lower_bound <= design.cost


@pytest.mark.parametrize("seed", range(3))
def test_full_order_matches_python_control(seed):
    plant = general_plant(np.random.default_rng(seed), 0, n=3, radius=1.2, D=seed == 1)
    lqg = peer_h2(lft(plant, -control.h2syn(joint_system(plant), 3, 2)))
    design = design_h2(plant, order=3)
    assert (design.cost, design.lower_bound) == pytest.approx((lqg, lqg), 1e-6)
    level, design = control.hinfsyn(joint_system(plant), 3, 2)[2], design_hinf(plant, order=3, starts=1)
    assert design.cost <= 1.01 * level and design.lower_bound == pytest.approx(level, 1e-4)


@pytest.mark.parametrize("strictly_proper", [False, True])
def test_discrete_full_order_optima_are_what_the_search_reaches(strictly_proper):
    plant = general_plant(np.random.default_rng(0), True, n=2, radius=1.1, D11=True)
    searched = design_h2(plant, order=2, strictly_proper=strictly_proper, optimizer=BFGS())
    assert searched.cost == pytest.approx(searched.lower_bound, 1e-7)
    if not strictly_proper:
        design = design_hinf(plant, order=2, starts=1)
        assert design.lower_bound <= design.cost * (1 + 1e-7) <= 1.01 * design.lower_bound


def test_higher_order_is_never_worse():
    plant = general_plant(np.random.default_rng(2), True, n=5, radius=1.1)
    costs = [design_hinf(plant, order=order, starts=1).cost for order in range(3)]
    assert costs[2] <= costs[1] * (1 + 1e-9) <= costs[0] * (1 + 2e-9)


@both_domains
def test_h2_on_lq_channels_is_lqr(dt):
    plant, weights = models.random_plant(5, 2, 3, dt=dt, seed=0), (np.diag([1, 2, 3, 4, 5]), np.eye(2))
    assert design_h2(plant.with_lq_channels(*weights)).cost ** 2 == pytest.approx(
        design_lqr(plant, *weights).cost
    )


@pytest.mark.parametrize(("design_for", "peer"), [(design_hinf, peer_hinf), (design_h2, peer_h2)])
def test_worst_case_with_fixed_entries(design_for, peer):
    plants = [general_plant(np.random.default_rng(n), True, n=n, radius=0.9) for n in (3, 5)]
    structure = Structure.from_mask([[1, 1, 0], [0, 1, 1]], np.full((2, 3), 0.01))
    design = design_for(plants, structure=structure)
    assert design.gain[0, 2] == 0.01
    assert design.cost == pytest.approx(max(peer(lft(plant, design.gain)) for plant in plants), 1e-7)
    assert design.cost < max(peer(lft(plant, structure.offset)) for plant in plants)


def test_a_chosen_optimizer():
    design = design_hinf(models.three_state(2), optimizer=GradientSampling(), initial=np.zeros((2, 2)))
    assert design.cost == pytest.approx(4.898979486, 1e-4)


@pytest.mark.parametrize(("design_for", "peer"), [(design_hinf, peer_hinf), (design_h2, peer_h2)])
@pytest.mark.parametrize(
    ("plant", "status"),
    [
        (Plant(1, 1, B1=1, C1=1), "unbounded_gain"),
        (Plant(0, 1, B1=1, C1=0, D12=1, D21=0), "stability_boundary"),
    ],
)
def test_infimum_that_no_gain_attains(design_for, peer, plant, status):
    if status == "stability_boundary" and design_for is design_hinf:
        plant = Plant(0, 1, B1=0, C1=0, D12=1, D21=1)
    design = design_for(plant)
    assert design.status == status and np.isfinite(design.gain).all()
    (K,), loop = design.gain[0], (plant.A, plant.B1, plant.C1, plant.D11)
    changes = (plant.B @ plant.C, plant.B @ plant.D21, plant.D12 @ plant.C, plant.D12 @ plant.D21)
    closed = control.ss(*(M - K * change for M, change in zip(loop, changes, strict=True)))
    assert design.cost == pytest.approx(peer(closed), 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design_hinf(Plant(-1, 1)), "with_lq_channels"),
        (lambda: design_h2(Plant(-1, 1, B1=1)), "no performance output"),
        (lambda: design_hinf(Plant(-1, 1, 1, 1, B1=1, C1=1), initial=-1), "ill-posed"),
        (lambda: design_hinf([Plant(0, 1, B1=1, C1=1, dt=dt) for dt in (0.1, 0.2)]), "sample time"),
        (
            lambda: design_hinf(Plant(-np.eye(2), [1, 1], E=np.diag([1, 0]), B1=[1, 1], C1=[1, 1])),
            "E is singular",
        ),
        (lambda: design_h2(Plant(-1, 1, B1=1, C1=1, D11=1)), "D11 - D12 K D21"),
        (lambda: design_h2(models.three_state(1), strictly_proper=True), "order"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("seed", range(10))
def test_the_homotopy_leaves_a_saddle(seed):
    """A high shift uncouples the controller's states, and without them no gain damps this plant."""
    plant = compleib("ROC9")
    gain = design_hinf(plant, seed=seed, target=1e30).gain
    assert np.linalg.eigvals(plant.A - plant.B @ gain @ plant.C).real.max() < 0
