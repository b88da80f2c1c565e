"""Networks with marginal modes, long chains, hubs or several time scales, and what a user asks next."""

import pickle

import matplotlib.pyplot as plt
import networkx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import stabman
from benchmarks import network_problems as networks
from stabman import (
    LowRank,
    Plant,
    StabilizationError,
    StabilizingGains,
    Structure,
    design_lqr,
    plot,
    stabilize,
)
from tests.support import data

NODES = 150
CIRCLE = networkx.cycle_graph(NODES)


def sampled(problem, **keywords):
    return problem.design(method="sampled", **keywords)


def assert_near(problem, design, optimum, tolerance=3e-3):
    exact = problem.exact_cost(design.gain)
    assert design.converged and exact == pytest.approx(optimum, rel=tolerance)
    assert abs(design.cost - exact) <= 4 * design.cost_error


@pytest.mark.parametrize(
    ("keywords", "optimum"),
    [({}, 1696.35), ({"dt": True}, 3837.73), ({"coupling": 1}, 538.98), ({"leak": 1e-6}, 1696.23)],
)
def test_consensus_with_one_gain_for_all(keywords, optimum):
    problem = networks.consensus(networkx.cycle_graph(1200), **keywords)
    design = problem._replace(mask=Structure.from_basis([problem.plant.C.T])).design()
    assert design.method == "sampled" and design.cost == pytest.approx(
        optimum, abs=4 * design.cost_error + 0.2
    )
    assert design.set_aside == (() if "leak" in keywords else (problem.plant.dt,))
    if not keywords:
        assert design.gain.data == pytest.approx(0.70681 * problem.plant.C.T.tocsr().data, rel=0.01)


@pytest.mark.parametrize("keywords", [{}, {"dt": True}, {"leak": 1e-6}])
def test_consensus(keywords):
    problem = networks.consensus(CIRCLE, **keywords)
    tied = problem._replace(mask=Structure.from_basis([problem.plant.C.T])).design(method="dense", starts=1)
    design = sampled(problem)
    assert_near(problem, design, tied.cost)


def test_stabilize_on_a_ring():
    problem = networks.consensus(networkx.cycle_graph(1200))
    with pytest.raises(StabilizationError, match=r"unobservable.*1200 states.*set_aside=True"):
        stabilize(problem.plant, structure=problem.mask)
    design = stabilize(problem.plant, structure=problem.mask, set_aside=True)
    rates = np.sort(np.linalg.eigvals((design.gain @ problem.plant.C).toarray()).real)
    assert design.set_aside == (0,) and rates[1] / 2 <= design.stability_margin <= rates[1]


@pytest.mark.parametrize("agent", [[[0, 1], [0, 0]], [[0, 1], [-4, 0]]], ids=["formation", "oscillators"])
def test_agents_of_second_order_in_two_groups(agent):
    D = networks.incidence(networkx.disjoint_union(networkx.cycle_graph(12), networkx.path_graph(9)))
    C = sp.block_diag([D, D])
    plant = Plant(sp.kron(agent, sp.eye_array(21)), sp.eye_array(42, 21, k=-21), C)
    keywords = {"Q": LowRank(C), "R": 1, "structure": sp.hstack([D.T != 0] * 2), "starts": 1}
    design, dense = (design_lqr(plant, **keywords, method=method) for method in ("sampled", "dense"))
    assert np.sort(design.set_aside) == pytest.approx(np.sort(dense.set_aside)) and design.set_aside
    assert design.cost == pytest.approx(dense.cost, rel=3e-3)


def test_slow_modes_do_not_swamp_the_estimate():
    nodes = 3000
    problem = networks.consensus(networkx.cycle_graph(nodes))
    deviation = 1 - LowRank(np.ones((1, nodes)) / nodes**0.5)
    design = problem._replace(Q=deviation, mask=Structure.from_basis([problem.plant.C.T])).design(
        accuracy=0.01
    )
    k = abs(design.gain).max()
    exact = (nodes**2 - 1) / (24 * k) + k * nodes  # from the eigenvalues of the ring's Laplacian
    assert abs(design.cost - exact) <= 4 * design.cost_error <= 0.02 * exact
    assert exact <= 1.01 * np.sqrt(nodes * (nodes**2 - 1) / 6)


def test_droop():
    data("grids/pegase_1354.mat")
    problem = networks.droop("pegase_1354")
    assert_near(problem, problem.design(), 26779.64)


def ring_road(cars):
    identity = sp.eye_array(cars)
    ahead = sp.eye_array(cars, k=1) + sp.eye_array(cars, k=1 - cars)
    A = sp.block_array([[None, ahead - identity], [0.9 * identity, 0.9 * ahead - 1.5 * identity]])
    return Plant(A, sp.eye_array(2 * cars, cars, k=-cars)), sp.hstack(
        [stabman.neighbours(ahead + ahead.T)] * 2
    )


def test_a_ring_road():
    plant, mask = ring_road(600)
    with pytest.raises(StabilizationError, match=r"uncontrollable.*state 0 to state 599.*unexcited"):
        design_lqr(plant, 1, 1, structure=mask)
    plant, mask = ring_road(40)
    keywords = {"structure": mask, "covariance": 1 - LowRank(np.repeat([1, 0], 40)[None]) / 40, "starts": 1}
    design, dense = (design_lqr(plant, 1, 1, **keywords, method=method) for method in ("sampled", "dense"))
    assert design.set_aside == (0,) and design.cost == pytest.approx(dense.cost, rel=3e-3)


@pytest.mark.parametrize(
    "problem", [networks.platoon(100), networks.supply_chain(60)], ids=["platoon", "supply"]
)
def test_long_chains_of_influence(problem):
    assert_near(problem, sampled(problem), problem.optimum, 1e-2)


def test_a_star():
    problem = networks.unstable_nodes(networkx.star_graph(1199))
    assert 742.02 <= problem.exact_cost(problem.design().gain) <= 745.67


def test_six_decades_of_time_scales():
    problem = networks.building((4, 4, 3))
    assert_near(problem, sampled(problem), problem.design(method="dense", starts=1).cost)


@pytest.mark.parametrize("R", [1e-6, 1e5, 1e8])
def test_any_scale_of_the_weights(R):
    problem = networks.dear_inputs(R)
    rates = 2 * np.cos(np.arange(1, 1011) * np.pi / 1011) - 1.5
    gains = 0.5 + np.geomspace(1e-3, 1e4, 4000)[:, None]
    best_multiple = ((1 + R * gains**2) / (2 * (gains - rates))).sum(axis=1).min()
    design = problem.design()
    assert design.converged and design.cost == pytest.approx(best_multiple, rel=3e-3)


def test_the_margin_of_one_pin():
    problem = networks.pinned()
    design = problem.design()
    true = -np.linalg.eigvalsh(problem.plant.A.toarray() - problem.plant.B @ design.gain).max()
    assert true / 2 <= design.stability_margin <= true


def test_a_search_that_ends_early_says_by_how_much():
    problem = networks.platoon(40)
    design = sampled(problem, callback=lambda record: record.iteration >= 4)
    assert (
        not design.converged
        and design.suboptimality > 1e-3
        and "above a local optimum" in " ".join(str(design).split())
    )


def test_sparse_labels_tie_like_nodes():
    problem = networks.chain(60)
    labels = sp.hstack(
        [sp.diags_array([k + 1.0, k + 2, k + 1], offsets=[-1, 0, 1], shape=(60, 60)) for k in (0, 2)]
    )
    problem = problem._replace(mask=Structure.tied(labels))
    for keywords in {}, {"bounds": (-1, 0.9)}:
        design = sampled(problem, **keywords)
        assert_near(problem, design, problem.design(method="dense", starts=1, **keywords).cost)
        assert len(np.unique(design.gain.data.round(12))) == 4
    M = StabilizingGains(problem.plant, problem.mask, method="sampled")
    assert M.dim == 4 and M.contains(design.gain)


def test_ties_on_a_network_too_large_for_a_dense_gain():
    identity = sp.eye_array(40_000)
    for structure in Structure.tied(identity), Structure.from_basis([identity, 2 * identity]):
        design = design_lqr(Plant(0 * identity, identity), 4, 1, structure=structure)
        assert structure.dimension == 1 and design.gain.data == pytest.approx(2, rel=0.02)


def outages(masses=40):
    plant = networks.chain(masses).plant
    weakened = [
        sp.diags_array(np.where(np.arange(2 * masses) // 8 == k, -0.5, 1.0)) @ plant.A for k in (5, 8)
    ]
    return [plant, *(Plant(A, plant.B) for A in weakened)], networks.chain(masses)


@pytest.mark.parametrize("over", ["worst", "mean"])
def test_a_list_of_scenarios(over):
    plants, problem = outages()
    keywords = {"structure": problem.mask, "over": over, "starts": 1}
    design, dense = (design_lqr(plants, 1, 1, **keywords, method=method) for method in ("sampled", "dense"))
    costs = [problem._replace(plant=plant).exact_cost(design.gain) for plant in plants]
    exact = max(costs) if over == "worst" else np.mean(costs)
    assert exact <= 1.003 * dense.cost and abs(design.cost - exact) <= 4 * design.cost_error
    assert design.state_costs.sum() + design.input_costs.sum() == pytest.approx(design.cost, rel=1e-4)
    assert stabilize(plants, structure=problem.mask, method="sampled", margin=0.1).stability_margin >= 0.1


@pytest.mark.parametrize(("problem", "margin"), [(networks.chain(12), 1.0), (networks.ring(20), 0.4)])
def test_a_margin(problem, margin):
    design = sampled(problem, margin=margin)
    A, B, _, _ = problem.dense()
    poles = np.linalg.eigvals(A - B @ design.gain)
    assert (
        margin <= design.stability_margin <= (1 - abs(poles).max() if problem.plant.dt else -poles.real.max())
    )
    assert design.limits["margin"].met and design.limits["margin"].multiplier > 0
    assert (
        problem.exact_cost(design.gain) <= 1.03 * problem.design(method="dense", margin=margin, starts=1).cost
    )


def own_state_only(problem):
    return problem._replace(mask=sp.hstack([sp.eye_array(problem.mask.shape[0])] * 2))


@pytest.mark.parametrize(
    "problem",
    [networks.chain(100), own_state_only(networks.chain(100)), networks.ring(200), networks.platoon(30)],
)
def test_the_centralized_cost(problem):
    design = pickle.loads(pickle.dumps(sampled(problem)))
    A, B, _, Q = problem.dense()
    solve = scipy.linalg.solve_discrete_are if problem.plant.dt else scipy.linalg.solve_continuous_are
    riccati = np.trace(solve(A, B, Q, np.eye(B.shape[1])))
    assert abs(design.lower_bound - riccati) <= 4 * design.lower_bound_error <= design.cost - riccati


def expected_node_costs(problem, design):
    A, B, C, Q = problem.dense()
    gain = design.gain @ C
    F = A - B @ gain
    identity = np.eye(len(F))
    Y = (
        scipy.linalg.solve_discrete_lyapunov(F, identity)
        if problem.plant.dt
        else -scipy.linalg.solve_lyapunov(F, identity)
    )
    return np.diag(Q @ Y), np.diag(gain @ Y @ gain.T)


@pytest.mark.parametrize("problem", [networks.chain(20), networks.ring(40)], ids=["chain", "ring"])
@pytest.mark.parametrize("method", ["dense", "sampled", "low-rank"])
def test_the_cost_of_each_node(problem, method):
    if method == "low-rank":
        problem = problem._replace(mask=None)
    design = problem.design(method=method)
    of_states, of_inputs = expected_node_costs(problem, design)
    assert design.state_costs == pytest.approx(of_states, rel=1e-3)
    assert design.input_costs == pytest.approx(of_inputs, rel=1e-3)
    assert design.lower_bound_error > 0 if method == "sampled" else design.lower_bound_error == 0


def test_node_costs_sum_to_the_cost_of_every_kind_of_design():
    plant = Plant([[1.1, 0.3], [0, 0.9]], [0, 1], dt=True)
    heat = stabman.models.heat(6)
    algebraic = Plant(sp.csr_array([[1.0, 1], [1, -2]]), [1, 1], [1, 0], E=sp.diags_array([1.0, 0]))
    for design in (
        design_lqr(plant, 1, 1, horizon=5),
        design_lqr(plant.with_noise([(None, 0.5 * plant.B)]), 1, 1),
        design_lqr(plant, 1, 1, order=1, starts=1),
        design_lqr(plant, 1, 1, max_input_energy=1),
        design_lqr(algebraic, 1, 1),
        design_lqr(Plant(np.zeros((2, 2)), [1, -1], C=[1, -1]), [[1, -1], [-1, 1]], 1),
        design_lqr(heat, LowRank(heat.C), 1, covariance=LowRank(heat.B.T), method="reduced"),
        networks.chain(700).design(),
    ):
        assert design.state_costs.sum() + design.input_costs.sum() == pytest.approx(design.cost, rel=1e-5)
    assert stabilize(plant).state_costs is None


def test_the_h2_norm_of_a_network_s_closed_loop():
    for problem in (
        networks.chain(600),
        networks.ring(1200),
        networks.consensus(networkx.cycle_graph(1100), coupling=1),
    ):
        plant = problem.plant.with_lq_channels(problem.Q, 1)
        design = stabman.design_h2(plant, structure=problem.mask, accuracy=0.02)
        assert stabman.h2_norm(design.closed_loop) == pytest.approx(design.cost, rel=2e-3)


def test_the_picture():
    problem = networks.chain(600)
    design = problem.design()
    ax = plot.network(design, networkx.path_graph(600))
    _, links, dots = ax.collections
    assert len(links.get_segments()) == 599 and dots.get_array().sum() == pytest.approx(design.cost, rel=1e-5)
    with pytest.raises(stabman.InputError, match="7 nodes"):
        plot.network(design, networkx.path_graph(7))
    with pytest.raises(stabman.InputError, match=r"plot\.network"):
        plot.poles(design)
    plt.close("all")
