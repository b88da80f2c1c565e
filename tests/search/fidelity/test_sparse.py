"""Large sparse systems. They have just over 600 states, so that dense methods can check them."""

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import stabman
from stabman import InputError, Plant, StabilizingGains, StateSpace, h2_norm, hinf_norm, hinf_problem, models
from stabman.systems.frequency import sparse_system

from ...support import data, derivative

HEAT, UNSTABLE = models.heat(25), models.heat(25, reaction=25)
N = HEAT.n_states


def modal(plant):
    """The heat plant in its eigenvectors, less the modes that do not matter at 1e-8."""
    rates, modes = np.linalg.eigh(plant.A.toarray())
    B, C = modes.T @ plant.B, plant.C @ modes
    stable = rates < 0
    kept = control.balred(control.ss(np.diag(rates[stable]), B[stable], C[:, stable], 0), 24)
    return kept if stable.all() else kept + control.ss(np.diag(rates[~stable]), B[~stable], C[:, ~stable], 0)


@pytest.fixture(scope="module")
def unstable_modal():
    return modal(UNSTABLE)


def normalized_loop(G, controller):
    """Formulation (14), closed by python-control."""
    B, C = np.hstack([G.B, 0 * G.B, G.B]), np.vstack([G.C, 0 * G.C, G.C])
    D = np.zeros((6, 6))
    D[2:4, 4:], D[4:, 2:4] = np.eye(2), np.eye(2)
    loop = control.ss(G.A, B, C, D).lft(-controller.to_control(), 2, 2)
    assert loop.poles().real.max() < 0
    return loop


def test_norms_of_the_heat_model():
    system, peer = StateSpace(HEAT.A, HEAT.B, HEAT.C), modal(HEAT)
    assert (hinf_norm(system), h2_norm(system)) == pytest.approx(
        (control.linfnorm(peer)[0], control.norm(peer, 2)), 1e-7
    )
    assert (
        hinf_norm(StateSpace(UNSTABLE.A, HEAT.B, HEAT.C))
        == h2_norm(StateSpace(UNSTABLE.A, HEAT.B, HEAT.C))
        == np.inf
    )


@pytest.mark.parametrize("name", ["build", "pde", "CDplayer", "iss", "beam", "heat-cont", "heat-disc"])
def test_sparse_norms_agree_with_dense_ones(name):
    file = scipy.io.loadmat(data(f"slicot/{name}.mat"))
    system = StateSpace(file["A"], file["B"], file["C"], E=file.get("E"), dt=name == "heat-disc")
    large = sparse_system(system)
    assert (large.peak()[0], large.h2_norm()) == pytest.approx((hinf_norm(system), h2_norm(system)), 1e-6)


def test_a_chain_with_many_resonances():
    springs = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(100, 100))
    A = sp.block_array([[None, sp.eye_array(100)], [-springs, -0.1 * (sp.eye_array(100) + springs)]])
    system = StateSpace(A, np.eye(200, 1, -105), np.eye(1, 200, 9))
    large = sparse_system(system)
    assert (large.peak()[0], large.h2_norm()) == pytest.approx((hinf_norm(system), h2_norm(system)), 1e-6)
    assert np.linalg.eigvals(large.model.reduced(1e-15)[0]).real.max() < 0


def test_index_one_with_feedthrough():
    # The algebraic states are v = C x + u / 2, and the output is v.
    A, E = sp.block_array([[HEAT.A, None], [HEAT.C, -np.eye(2)]]), sp.diags_array([1.0] * N + [0, 0])
    system = StateSpace(A, np.vstack([HEAT.B, np.eye(2) / 2]), np.eye(2, N + 2, N), E=E)
    assert hinf_norm(system) == pytest.approx(
        hinf_norm(StateSpace(HEAT.A, HEAT.B, HEAT.C, np.eye(2) / 2)), 1e-7
    )
    assert h2_norm(system) == np.inf


def constrained(plant):
    """The plant with ``J x = 0`` enforced by a multiplier, which is index 2; and with it eliminated."""
    J = sp.csr_array(sp.eye_array(40, N, k=100) - sp.eye_array(40, N, k=300))
    A, E = sp.block_array([[plant.A, J.T], [J, None]]), sp.diags_array([1.0] * N + [0] * 40)
    V = scipy.linalg.null_space(J.toarray())
    padded = Plant(A, np.pad(plant.B, ((0, 40), (0, 0))), np.pad(plant.C, ((0, 0), (0, 40))), E=E)
    return padded, Plant(sp.csc_array(V.T @ plant.A @ V), V.T @ plant.B, plant.C @ V)


def test_index_two():
    plant, eliminated = constrained(models.heat(25, reaction=35))
    design = stabman.design_hinf(plant.with_lqg_channels(), order=1, strictly_proper=True, starts=2)
    assert np.linalg.eigvalsh(eliminated.A.toarray())[-1] > 0
    assert design.cost == pytest.approx(
        control.linfnorm(normalized_loop(modal(eliminated), design.controller))[0], 1e-6
    )


@pytest.mark.parametrize(("design_for", "kind"), [(stabman.design_hinf, "inf"), (stabman.design_h2, 2)])
def test_designs_report_the_full_model(design_for, kind, unstable_modal):
    design = design_for(UNSTABLE.with_lqg_channels(), order=2, strictly_proper=True, starts=2)
    loop = normalized_loop(unstable_modal, design.controller)
    assert design.cost == pytest.approx(control.norm(loop, kind, tol=1e-10), 1e-6)
    assert design.stability_margin == pytest.approx(-loop.poles().real.max(), 1e-5)
    assert sp.issparse(design.closed_loop.A) and design.lower_bound is None
    assert (h2_norm if kind == 2 else hinf_norm)(design.closed_loop) == pytest.approx(design.cost, 1e-6)


def test_out_of_time_is_still_verified():
    design = stabman.design_hinf(HEAT.with_lqg_channels(), max_time=0)
    assert design.status == "max_time" and design.cost == pytest.approx(hinf_norm(design.closed_loop), 1e-6)


@pytest.mark.parametrize("dt", [0, 0.01])
def test_stabilize(dt):
    plant = (
        UNSTABLE
        if not dt
        else Plant(sp.eye_array(N), dt * HEAT.B, HEAT.C, E=sp.eye_array(N) - dt * UNSTABLE.A, dt=dt)
    )
    design = stabman.stabilize(plant, margin=0.05 if dt else 5)
    F = plant.A - plant.B @ design.gain @ plant.C
    poles = np.linalg.eigvals(np.linalg.solve(plant.E.toarray(), F) if dt else F)
    assert design.stability_margin == pytest.approx(1 - abs(poles).max() if dt else -poles.real.max(), 1e-7)
    assert design.stability_margin >= (0.05 if dt else 5)


@pytest.mark.parametrize("hidden", [[[3.0]], [[0.5, 40], [-40, 0.5]], [[0.0]]])
def test_a_mode_that_no_port_shows_is_found(hidden):
    A, B, C = (
        sp.block_diag([HEAT.A, hidden]),
        np.pad(HEAT.B, ((0, len(hidden)), (0, 0))),
        np.pad(HEAT.C, ((0, 0), (0, len(hidden)))),
    )
    assert hinf_norm(StateSpace(A, B, C)) == np.inf
    with pytest.raises(stabman.StabilizationError):
        stabman.stabilize(Plant(A, B, C))


def test_hinf_problem(unstable_modal):
    M = StabilizingGains(UNSTABLE.with_lqg_channels(), metric="euclidean")
    problem, K, V = hinf_problem(M), np.array([[0.6, 0.1], [0.2, 0.5]]), np.array([[1.0, 2], [-1, 0.5]])
    static = StateSpace(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((2, 0)), K)
    assert problem.cost(K) == pytest.approx(
        control.linfnorm(normalized_loop(unstable_modal, static))[0], 1e-7
    )
    assert np.vdot(problem.euclidean_gradient(K), V) == pytest.approx(
        derivative(problem.cost, K, V, 1e-3), 1e-4
    )
    assert problem.cost(0 * K) == np.inf and not M.contains(0 * K)


def test_arpack_that_fails_is_reported(monkeypatch):
    def fail(*arguments, **keywords):
        raise scipy.sparse.linalg.ArpackNoConvergence("no", [], [])

    monkeypatch.setattr(scipy.sparse.linalg, "eigs", fail)
    with pytest.raises(stabman.StabmanError, match="ARPACK did not converge"):
        stabman.stabilize(UNSTABLE)


def test_a_small_sparse_plant_works_everywhere():
    plant = models.heat(3)
    assert stabman.design_lqr(plant, np.eye(9), np.eye(2)).converged
    descriptor = Plant(
        sp.csc_array([[1.0, 0], [1, -1]]),
        [1, 0],
        [0, 1],
        E=sp.diags_array([1.0, 0]),
        B1=[1, 0],
        C1=[[1, 0], [0, 0]],
        D12=[0, 1],
    )
    assert stabman.design_h2(descriptor).gain[0, 0] == pytest.approx(1 + np.sqrt(2))


@pytest.mark.parametrize("size", [5, 700])
def test_singular_and_improper_pencils(size):
    ports, ones = np.eye(size, 1), np.ones(size - 2)
    with pytest.raises(InputError, match="singular for every s"):
        hinf_norm(
            StateSpace(sp.diags_array([*-ones, -1, 0]), ports, ports.T, E=sp.diags_array([*ones, 1, 0]))
        )
    E = sp.block_diag([[[0, 1], [0, 0]], sp.diags_array(ones)])
    with pytest.raises(InputError, match="improper"):
        hinf_norm(StateSpace(-sp.eye_array(size), np.ones((size, 1)), np.ones((1, size)), E=E))


def test_dense_operations_are_refused():
    plant = models.heat(40)
    for call in (
        lambda: stabman.h2_problem(StabilizingGains(plant.with_lqg_channels())),
        lambda: StabilizingGains(plant).inner_product(*np.zeros((3, 2, 2))),
        StateSpace(plant.A, plant.B, plant.C).to_control,
    ):
        with pytest.raises(InputError, match=r"1600 states.*design_hinf"):
            call()
    with pytest.raises(InputError, match="few outputs"):
        stabman.hinf_norm(stabman.StateSpace(plant.A, plant.B, scipy.sparse.eye_array(plant.n_states)))
    with pytest.raises(InputError, match="not available for a network"):
        stabman.design_hinf(Plant(plant.A, plant.B, B1=plant.B, C1=plant.C), method="sampled")
