"""Designs on networks, judged by SciPy's dense solvers."""

import pickle

import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.sparse as sp

import stabman
from benchmarks.network_problems import Problem, chain, grid, lattice, ring
from stabman import (
    InputError,
    LowRank,
    Plant,
    StabilizationError,
    StabilizingGains,
    design_h2,
    design_lqr,
    stabilize,
)
from stabman.costs.network.adjoint import AdiSettings
from stabman.costs.network.fixed import Term
from stabman.costs.network.sampled import Sampler
from stabman.costs.network.weights import neutral_cost
from stabman.geometry.network.gains import NetworkGeometry
from tests.support import data


def sampled(problem, **keywords):
    """The design of a network that is small enough for a quick dense check."""
    return problem.design(method="sampled", **keywords)


def random_network(seed, dt=0, nodes=40):
    """Unlike, unstable nodes of two states on a random graph, with a mass matrix."""
    random = np.random.default_rng(seed)
    links = sp.random_array((nodes, nodes), density=2 / nodes, rng=random)
    own = [
        [[random.uniform(-1, 0.3), 1], [-random.uniform(0.5, 3), random.uniform(-0.5, 0.2)]]
        for _ in range(nodes)
    ]
    A = sp.block_diag(own) + sp.kron(links, [[0, 0], [0.4, 0]])
    B = sp.kron(sp.diags_array(random.uniform(0.5, 2, nodes)), [[0], [1.0]])
    E = sp.diags_array(random.uniform(0.7, 1.5, 2 * nodes))
    mask = sp.kron(stabman.neighbours(links), np.ones((1, 2)))
    plant = Plant(E + 0.3 * A, 0.3 * B, E=E, dt=True) if dt else Plant(A, B, E=E)
    return Problem(plant, mask, sp.eye_array(2 * nodes), None)


def dense_design(problem, **keywords):
    A, B, C, Q = problem.dense()
    plant = Plant(A, B, C, dt=problem.plant.dt)
    return design_lqr(plant, Q, 1, structure=problem.mask.toarray(), starts=2, **keywords)


def assert_near(problem, design, optimum, accuracy=1e-3):
    exact = problem.exact_cost(design.gain)
    assert isinstance(design.gain, sp.csr_array) and design.converged
    assert -1e-6 <= exact / optimum - 1 <= accuracy
    assert abs(exact - design.cost) <= 4 * design.cost_error < 0.05 * exact


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("problem", [chain(100), ring(100)], ids=["chain", "ring"])
def test_known_optima(problem, seed):
    assert_near(problem, sampled(problem, seed=seed), problem.optimum)
    assert_near(problem, sampled(problem, seed=seed, accuracy=1e-4), problem.optimum, 1e-4)


def test_a_lattice():
    problem = lattice(20)
    assert_near(problem, sampled(problem), problem.optimum)


@pytest.mark.parametrize("seed", range(3))
def test_a_grid_with_algebraic_equations(seed):
    data("grids/pegase_89.mat")
    problem = grid("pegase_89")
    assert_near(problem, sampled(problem, seed=seed), problem.optimum)


@pytest.mark.parametrize("dt", [0, True])
@pytest.mark.parametrize("seed", range(2))
def test_random_networks(seed, dt):
    problem = random_network(seed, dt)
    assert_near(problem, sampled(problem), dense_design(problem).cost)


def test_algebraic_equations_in_discrete_time():
    problem = ring(60)
    A = problem.plant.A
    one = sp.eye_array(60)
    plant = Plant(
        sp.block_array([[A / 2, one], [A, -2 * one]]),
        np.vstack([problem.plant.B, 0 * problem.plant.B]),
        sp.hstack([one, 0 * one]),
        E=sp.block_diag([one, 0 * one]),
        dt=True,
    )
    design = design_lqr(plant, LowRank(plant.C), 1, structure=problem.mask, method="sampled")
    assert_near(problem, design, problem.optimum)


@pytest.mark.parametrize("problem", [chain(60), random_network(0), ring(60)], ids=["chain", "random", "ring"])
def test_bounds(problem):
    limit = 0.7 * abs(sampled(problem).gain).max()
    design = sampled(problem, bounds=(-limit, limit))
    assert abs(design.gain).max() == limit and design.limits["bounds"].active and "active at" in str(design)
    assert_near(problem, design, dense_design(problem, bounds=(-limit, limit)).cost)


def test_a_cross_weight_and_a_singular_covariance():
    problem = chain(40)
    A, B, _, Q = problem.dense()
    coupled = sp.diags_array([0.3, 1, 0.3], offsets=[-1, 0, 1], shape=(40, 40))
    keywords = {"N": 0.2 * B, "covariance": B @ coupled @ B.T}
    design = design_lqr(problem.plant, 1, coupled, structure=problem.mask, method="sampled", **keywords)
    dense = StabilizingGains(Plant(A, B), covariance=keywords["covariance"])
    exact = stabman.lqr_problem(dense, Q, coupled, keywords["N"]).cost(design.gain.toarray())
    best = design_lqr(Plant(A, B), Q, coupled, structure=problem.mask, **keywords)
    assert exact <= 1.001 * best.cost and abs(design.cost - exact) <= 4 * design.cost_error


@pytest.mark.parametrize("problem", [chain(40), ring(60)], ids=["chain", "ring"])
def test_h2(problem):
    plant = problem.plant.with_lq_channels(1, 1)
    blocks = {name: sp.csr_array(getattr(plant, name)).toarray() for name in ("B1", "C1", "D12")}
    if plant.dt:  # with sensor noise
        n = plant.n_states
        blocks |= {"B1": np.eye(n, 2 * n), "D21": 0.5 * np.eye(n, 2 * n, n)}
    design = design_h2(
        Plant(plant.A, plant.B, dt=plant.dt, **blocks), structure=problem.mask, method="sampled"
    )
    dense = Plant(*problem.dense()[:2], dt=plant.dt, **blocks)
    exact = stabman.h2_norm(stabman.close_loop(dense, design.gain.toarray()))
    assert exact <= 1.001 * design_h2(dense, structure=problem.mask, starts=1).cost
    assert abs(design.cost - exact) <= 4 * design.cost_error
    assert design.closed_loop.A.shape == plant.A.shape


@pytest.mark.parametrize("problem", [chain(60), ring(60), random_network(1)], ids=["chain", "ring", "random"])
def test_stabilize_with_a_margin(problem):
    design = stabilize(problem.plant, structure=problem.mask, method="sampled", margin=0.2)
    A, B, C, _ = problem.dense()
    poles = np.linalg.eigvals(A - B @ (design.gain @ C))
    margin = 1 - abs(poles).max() if problem.plant.dt else -poles.real.max()
    assert 0.2 <= design.stability_margin <= margin <= 1.5 * design.stability_margin


def with_lone_node(problem, rate, *, linked):
    """One more state, last, that no input reaches; or, if `linked`, only an input that cannot see it."""
    plant = problem.plant
    n, m = plant.B.shape
    A = sp.block_diag([plant.A, [[rate]]], "lil")
    A[0, n] = 1e-3
    if linked:
        A[n, 0] = 1e-9
    mask = sp.hstack([problem.mask, sp.csr_array((m, 1))])
    return Plant(A, sp.vstack([sp.csr_array(plant.B), sp.csr_array((1, m))])), mask


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("rate", [0.01, 2])
def test_one_bad_node_is_named(rate, linked):
    plant, mask = with_lone_node(chain(500), rate, linked=linked)
    with pytest.raises(StabilizationError, match="state 1000"):
        design_lqr(plant, 1, 1, structure=mask, method="sampled")


def test_a_pole_close_to_the_shift_does_not_stall_the_homotopy():
    """With these probes one machine's pole follows the shift, at a thousandth of the whole cost."""
    data("grids/activsg_2000.mat")
    problem = grid("activsg_2000")
    design = sampled(problem, seed=1, accuracy=1e-2)
    assert problem.exact_cost(design.gain) < 36_900


def uneven_pendula(seed, nodes=600):
    """Inverted pendula in a row. Their springs and the strengths of their inputs differ by factors of ten."""
    random = np.random.default_rng(seed)
    springs = sp.diags_array(random.lognormal(size=nodes - 1), offsets=1)
    springs += springs.T
    stiffness = sp.diags_array(springs.sum(axis=1) - random.uniform(-1, 3, nodes)) - springs
    identity = sp.eye_array(nodes)
    A = sp.block_array([[None, identity], [-stiffness, -0.05 * identity]])
    B = sp.eye_array(2 * nodes, nodes, k=-nodes) @ sp.diags_array(random.lognormal(size=nodes))
    return Problem(Plant(A, B), sp.hstack([stabman.neighbours(springs)] * 2), sp.eye_array(2 * nodes), None)


@pytest.mark.parametrize("seed", range(2))
def test_nodes_with_weak_inputs_are_stabilized(seed):
    problem = uneven_pendula(seed)
    design = sampled(problem, accuracy=2e-2)
    A, B, _, _ = problem.dense()
    assert np.linalg.eigvals(A - B @ design.gain).real.max() < 0


def test_the_gradient_has_the_share_of_one_slow_node():
    """Its mode is a thousandth of the residual, and most of the cost."""
    poles = np.append(np.full(999, -1.0), -1e-4)
    plant = Plant(sp.diags_array(poles), sp.eye_array(1000))
    cost = neutral_cost(NetworkGeometry.of(plant, sp.eye_array(1000)))
    problem = Term(Sampler(cost, 0), AdiSettings(np.float64, level=0, tail=1e-3))
    gradient = problem.evaluate(np.zeros((1, 1000))).gradient
    # A node's cost is (1 + r k^2) / (2 (k - pole)).
    assert gradient[0] == pytest.approx(-1 / (2 * poles**2), rel=0.2)


def test_one_slow_node_is_no_obstacle():
    plant, mask = with_lone_node(chain(100), -1e-3, linked=False)
    design = design_lqr(plant, 1, 1, structure=mask, method="sampled")
    assert design.converged and design.cost == pytest.approx(chain(100).optimum + 500, rel=0.01)


def test_workers_a_start_a_callback_and_the_clock():
    problem = lattice(8)
    design = sampled(problem)
    assert abs(sampled(problem, n_jobs=2).gain - design.gain).max() == 0
    assert sampled(problem, initial=design).history[0].cost == pytest.approx(design.cost, rel=0.05)
    seen = []
    stopped = sampled(problem, callback=lambda record: seen.append(record.point) or True)
    assert stopped.status == "callback" and seen[0].shape == design.gain.shape
    assert sampled(problem, initial=2 * design.gain, max_time=0).status == "max_time"
    copy = pickle.loads(pickle.dumps(design))
    assert copy.stability_margin == design.stability_margin > 0 and "standard error" in str(copy)
    assert copy.controller.D.shape == design.gain.shape


def test_what_a_network_cannot_have():
    problem = chain(40)
    plant, mask = problem.plant, problem.mask
    M = StabilizingGains(plant, structure=mask, method="sampled")
    K = M.random_point()
    for refused in (
        lambda: sampled(problem, order=1),
        lambda: stabman.design_hinf(plant.with_lq_channels(1, 1), structure=mask, method="sampled"),
        lambda: M.exp(K, K),
        lambda: stabman.hinf_problem(M),
        lambda: stabman.QRNPO().run(stabman.lqr_problem(M, 1, 1), initial_point=K),
    ):
        with pytest.raises(InputError, match=r"not available for a network.*method='dense'"):
            refused()


def test_what_is_too_dense_or_of_a_higher_index():
    plant = stabman.models.mass_spring(20_000, sparse=True)
    with pytest.raises(InputError, match=r"20000 by 40000.*sparse mask"):
        design_lqr(plant, 1, 1)
    wide = Plant(plant.A, np.ones((40_000, 1)), np.ones((1, 40_000)))
    with pytest.raises(InputError, match=r"B K C would have about 1.6e\+09"):
        design_lqr(wide, 1, 1)

    problem = chain(40)
    tie = sp.csr_array(np.eye(1, 80, 40))  # a constraint on a velocity, with its force
    A = sp.block_array([[problem.plant.A, tie.T], [tie, None]])
    tied = Plant(A, sp.eye_array(81, 40, k=-40), sp.eye_array(80, 81), E=sp.diags_array([1.0] * 80 + [0.0]))
    with pytest.raises(InputError, match="index above 1"):
        design_lqr(tied, 1, 1, structure=problem.mask, method="sampled")


@pytest.mark.parametrize("problem", [chain(30), ring(60)], ids=["chain", "ring"])
def test_the_manifold_s_gradient(problem):
    M = StabilizingGains(problem.plant, structure=problem.mask, method="sampled", seed=0)
    cost = stabman.lqr_problem(M, 1, 1)
    K = M.random_point()
    V = M.random_tangent_vector(K)
    slope = (cost.cost(K + 1e-5 * V) - cost.cost(K - 1e-5 * V)) / 2e-5
    assert M.inner_product(K, cost.riemannian_gradient(K), V) == pytest.approx(slope, rel=1e-5)
    assert M.contains(K) and not M.contains(-K) and cost.cost(-K) == np.inf
    assert pickle.loads(pickle.dumps(cost)).cost(K) == cost.cost(K)


@pytest.mark.parametrize(
    "optimizer",
    [
        stabman.NaturalGradient(tolerance=1e-4),
        stabman.BFGS(),
        pymanopt.optimizers.ConjugateGradient(max_iterations=15, verbosity=0),
    ],
    ids=lambda optimizer: type(optimizer).__name__,
)
def test_optimizers_on_the_manifold(optimizer):
    problem = chain(100)
    M = StabilizingGains(problem.plant, structure=problem.mask, method="sampled", seed=0)
    result = optimizer.run(stabman.lqr_problem(M, 1, 1), initial_point=M.random_point())
    assert sp.issparse(result.point)
    assert problem.exact_cost(result.point) == pytest.approx(problem.optimum, rel=1e-4)


def test_neighbours():
    line = sp.eye_array(6, k=1) + sp.eye_array(6, k=-1)
    distances = abs(np.arange(6)[:, None] - np.arange(6))
    for hops in range(4):
        assert (stabman.neighbours(line, hops).toarray() == (distances <= hops)).all()
    networkx = pytest.importorskip("networkx")
    assert (stabman.neighbours(networkx.path_graph(6), 2).toarray() == (distances <= 2)).all()


def few_inputs(kind):
    """A plant of 144 states, and the outputs that are weighted."""
    heat = stabman.models.heat(12, reaction=0 if kind == "stable" else 55)
    A, B, C = heat.A, heat.B, heat.C
    E = sp.eye_array(144) + 0.2 * sp.eye_array(144, k=1)
    if kind == "unseen":  # an unstable mode that has no weight
        return Plant(sp.block_diag([A, [[3.0]]]), np.vstack([B, [1, 1]])), np.pad(C, ((0, 0), (0, 1)))
    if kind == "oscillating":
        A = sp.csr_array(stabman.models.mass_spring(72).A) - 0.05 * sp.eye_array(144)
    if kind == "discrete":
        return Plant(sp.eye_array(144) + 1e-3 * A, 1e-3 * B, E=sp.eye_array(144) - 1e-3 * A, dt=True), C
    return Plant(A, B, E=E if kind == "mass" else None), C


@pytest.mark.parametrize("kind", ["stable", "unstable", "mass", "unseen", "oscillating", "discrete"])
def test_few_inputs(kind):
    plant, C = few_inputs(kind)
    design = design_lqr(plant, LowRank(C), 1, method="low-rank")
    E = np.eye(plant.n_states) if plant.E is None else plant.E.toarray()
    A, B = np.linalg.solve(E, plant.A.toarray()), np.linalg.solve(E, plant.B)
    solve = scipy.linalg.solve_discrete_are if plant.dt else scipy.linalg.solve_continuous_are
    P = solve(A, B, C.T @ C, np.eye(2))
    K = np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A) if plant.dt else B.T @ P
    assert design.converged and design.cost_error == 0
    assert design.cost == pytest.approx(np.trace(P), rel=1e-6)
    assert np.linalg.norm(design.gain - K) <= 1e-5 * np.linalg.norm(K)
    if kind in ("unstable", "discrete"):
        poles = np.linalg.eigvals(A - B @ K)
        assert design.stability_margin == pytest.approx(
            1 - abs(poles).max() if plant.dt else -poles.real.max(), rel=1e-4
        )


def test_few_inputs_that_miss_an_unstable_mode():
    plant, C = few_inputs("unseen")
    with pytest.raises(StabilizationError, match="state 144"):
        design_lqr(
            Plant(plant.A, plant.B * (np.arange(145) < 144)[:, None]),
            sp.csr_array(C.T @ C),
            1,
            method="low-rank",
        )


def test_few_inputs_and_few_outputs():
    plant = stabman.models.heat(12, reaction=25)
    weights = {"Q": LowRank(plant.C), "R": 1, "covariance": LowRank(plant.B.T)}
    dense = design_lqr(Plant(plant.A.toarray(), plant.B, plant.C), **weights)
    assert design_lqr(plant, **weights, method="reduced").cost == pytest.approx(dense.cost, rel=1e-5)


def test_the_rail():
    found = stabman.load_plant(data("rail/rail_1357.mat"))
    design = design_lqr(Plant(found.A, found.B, E=found.E), LowRank(found.C), 1)
    assert (design.cost, np.linalg.norm(design.gain)) == pytest.approx((860.390964, 0.0346138892), rel=1e-6)
