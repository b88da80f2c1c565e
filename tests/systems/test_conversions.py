"""To and from python-control and SciPy."""

import control
import mpmath
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings

import stabman
from stabman import InputError, Plant, StateSpace, design_hinf, design_lqr, models
from stabman.systems.statespace import realized
from stabman.systems.transfer.realize import from_roots

from ..support import assert_close, both_domains, general_plant, growth, joint_system, seeds


@both_domains
def test_from_system(dt):
    plant = general_plant(np.random.default_rng(0), dt, D=True, D11=True)
    again = Plant.from_system(joint_system(plant), 3, 2)
    assert all(
        np.array_equal(getattr(again, name), getattr(plant, name))
        for name in ("A", "B", "C", "D", "B1", "C1", "D11", "D12", "D21", "dt")
    )


def test_transfer_matrices_lose_their_repeated_poles():
    G = control.tf([[[1], [2]], [[1, 0], [2, 0]]], [[[1, -1]] * 2] * 2)
    plant = Plant.from_system(G)
    assert plant.n_states == 1 and stabman.stabilize(G).stability_margin > 0
    assert_close(StateSpace(plant.A, plant.B, plant.C, plant.D).to_control()(2j), G(2j), 1e-13)


@pytest.mark.parametrize("dt", [0, True, 0.1])
def test_conversions_keep_the_sample_time(dt):
    system = StateSpace([[0.5]], 1, 2, 3, dt=dt, E=2)
    assert repr(system.to_control().dt) == repr(system.dt) and (system.to_scipy().dt or 0) == dt
    assert Plant.from_system(system.to_scipy()).A == 0.25 and Plant.from_system(system.to_scipy()).dt == dt


def test_the_controller_goes_into_negative_feedback():
    G = control.tf(1, [1, 0, -1])
    design = design_hinf(Plant.from_system(G).with_lqg_channels(), order=1, starts=1)
    assert control.feedback(G, design.controller.to_control()).poles().real.max() == pytest.approx(
        -design.stability_margin, 1e-4
    )
    assert design_lqr(scipy.signal.lti(1, [1, 0]), 1, 1).gain == pytest.approx(1)
    with pytest.raises(InputError, match="n_measurements"):
        design_hinf(G)


s = control.tf("s")


def response(plant, points):
    return np.array(
        [plant.C @ np.linalg.solve(x * np.eye(plant.n_states) - plant.A, plant.B) + plant.D for x in points]
    )


def matrix_of(rows):
    return control.tf(
        [[G.num[0][0] for G in row] for row in rows],
        [[G.den[0][0] for G in row] for row in rows],
        rows[0][0].dt,
    )


@pytest.mark.parametrize("sign", [1, -1], ids=["stable", "unstable"])
def test_slow_poles_beside_fast_ones_are_kept(sign):
    t = 10**4.5
    G = matrix_of([[1 / ((t * s + 1) * (s / t + 1)), 1 / (s + 1)], [1 / (2 * t * s + sign), 2 / (s + 2)]])
    assert Plant.from_system(G).n_states == 5
    if sign > 0:
        assert stabman.hinf_norm(G) == pytest.approx(2)
    else:
        plant, K = Plant.from_system(G), stabman.stabilize(G).gain
        assert np.linalg.eigvals(plant.A).real.max() == pytest.approx(0.5 / t) and growth(plant, K) < 0


def test_shared_integrators_stay_at_zero():
    G = matrix_of([[1 / s**2] * 2] * 2)
    assert Plant.from_system(G).n_states == 2 and not np.linalg.eigvals(Plant.from_system(G).A).any()
    assert stabman.stabilize(G, order=2).stability_margin > 1e-3


@pytest.mark.filterwarnings("error")
def test_a_disk_drive_of_degree_thirty():
    f = [5.3, 6.1, 6.5, 8.05, 9.6, 14.8, 17.4, 21, 26, 26.6, 29, 32.2, 38.3, 43.3, 44.8]
    r = [-1, 0.1, -0.1, 0.04, -0.7, -0.2, -1, 3, -3.2, 2.1, -1.5, 2, -0.2, 0.3, -0.5]
    z = [0.02, 0.04, 0.02, 0.01, 0.03, 0.01, 0.02, 0.02, 0.012, 0.007, 0.01, 0.03, 0.01, 0.01, 0.01]
    G = sum(
        3.7976e7 * r / (s**2 + 2 * z * w * s + w**2)
        for w, r, z in zip(2e3 * np.pi * np.array(f), r, z, strict=True)
    )
    assert stabman.hinf_norm(G) == pytest.approx(0.854813, 1e-6)
    assert stabman.stabilize(G + 3.7976e7 / s**2, order=1).converged


def test_common_factors_cancel():
    c, b = 3 + 1.5 / s, 1 / (s**2 + 4 * s)
    G = -c * control.feedback(1 / (3 * s + 1) ** 2, c)
    assert (stabman.hinf_norm(G), stabman.h2_norm(G)) == pytest.approx((3, 0.9258201))
    assert growth(Plant.from_system(3 / (s + 1) * b - b), np.eye(1)) < 0
    with pytest.warns(UserWarning, match="unstable pole at 0.3 cancels"):
        assert stabman.hinf_norm((s - 0.3) / ((s - 0.3) * (s + 0.7))) == pytest.approx(1 / 0.7)
    assert stabman.hinf_norm((s - 0.3000001) / ((s - 0.3) * (s + 0.7))) == np.inf


@pytest.mark.parametrize("dt", [0.05, 0.005, 0.001])
@pytest.mark.parametrize("a", [0.3, 1, 7])
def test_a_sampled_integrator_stays_at_one_and_a_slow_pole_inside(dt, a):
    G = control.c2d(2 / (s * (s + a) * (s + 2)), dt)
    assert stabman.h2_norm(G) == stabman.hinf_norm(G) == np.inf
    slow = 2 / ((s + 1e-2) * (s + a) * (s + 2))
    assert stabman.hinf_norm(control.c2d(slow, dt)) == pytest.approx(slow.dcgain(), 1e-2)


def test_systems_of_scipy():
    assert stabman.hinf_norm(scipy.signal.lti([2], [1])) == 2
    assert stabman.hinf_norm(
        scipy.signal.ZerosPolesGain(*scipy.signal.butter(8, 0.01, output="zpk"), dt=1)
    ) == pytest.approx(1, 1e-9)
    assert Plant.from_system(scipy.signal.lti([[1, 2], [0, 3]], [1, 3, 5])).C.shape == (2, 2)


@both_domains
def test_an_h2_norm_that_nearly_cancels(dt):
    a, gap = 0.5 if dt else -1.0, 2.0**-30
    system = StateSpace(a * np.eye(2), [1, 1 + gap], [1, -1], dt=dt)
    assert stabman.h2_norm(system) == pytest.approx(gap / np.sqrt(0.75 if dt else 2), 1e-5)


@both_domains
@pytest.mark.parametrize("n", [2, 5])
def test_a_state_space_model_comes_back_with_its_states(dt, n):
    plant = models.random_plant(n, 2, 3, dt=dt, radius=1.2, seed=n)
    assert Plant.from_system(control.tf(control.ss(plant.A, plant.B, plant.C, 0, dt))).n_states == n


@both_domains
@pytest.mark.filterwarnings("ignore:the unstable pole")
@settings(max_examples=30)
@given(seed=seeds)
def test_random_transfer_matrices_keep_their_response_and_stability(dt, seed):
    """Poles over ten decades, repeated and shared; integrators; common factors. 60 digits give the response.

    In discrete time a polynomial cannot hold several slow poles, so there the model is given by its roots.
    """
    random = np.random.default_rng(seed)

    def factor():
        size, angle = 10 ** random.uniform(-5, 5), random.uniform(0.1, 1.5)
        roots = -size * (np.exp([1j * angle, -1j * angle]) if random.uniform() < 0.4 else np.ones(1))
        return list(np.exp(1e-5 * roots) if dt else roots)

    origin, pool = float(dt), [factor() for _ in range(4)]
    pool += [[origin]] * (seed % 3 == 0) + [[origin + 10 ** random.uniform(-5, 0)]] * (seed % 5 == 0)
    shape, entries = random.integers(1, 4, 2), {}
    for index in np.ndindex(*shape):
        poles = [x for k in random.integers(len(pool), size=random.integers(1, 4)) for x in pool[k]]
        zeros, common = (
            [origin + (poles[0] - origin).real * random.uniform(-3, 3) - 1e-7] * random.integers(2),
            factor(),
        )
        entries[index] = (
            zeros + common,
            poles + common,
            random.standard_normal() * np.prod([abs(x - origin) or 1 for x in poles[len(zeros) :]]),
        )
    table = [[entries[i, j] for j in range(shape[1])] for i in range(shape[0])]
    if dt:
        system = realized(from_roots, [[[entry[k] for entry in row] for row in table] for k in range(3)], dt)
    else:
        system = control.tf(
            [[k * np.poly(z).real for z, _, k in row] for row in table],
            [[np.poly(p).real for _, p, _ in row] for row in table],
        )
    plant, frequencies = Plant.from_system(system), np.logspace(-5, 5, 21)
    points = np.exp(1e-5j * frequencies) if dt else 1j * frequencies
    with mpmath.workdps(60):
        exact = np.array(
            [
                [
                    [
                        complex(k * mpmath.fprod(x - r for r in z) / mpmath.fprod(x - r for r in p))
                        for z, p, k in row
                    ]
                    for row in table
                ]
                for x in map(mpmath.mpc, points)
            ]
        )
    sizes = np.linalg.norm(exact, axis=(1, 2))
    assert (
        np.linalg.norm(response(plant, points) - exact, axis=(1, 2))
        <= 1e-8 * np.maximum(sizes, 1e-6 * sizes.max())
    ).all()
    worst = max(abs(x) - 1 if dt else np.real(x) for _, poles, _ in entries.values() for x in poles)
    assert (stabman.hinf_norm(system) < np.inf) == (worst < 0)


def test_a_realization_that_disagrees_is_reported(monkeypatch):
    monkeypatch.setattr("stabman.systems.transfer.copies.DEPENDENT", 1e-2)
    with pytest.warns(UserWarning, match="differs from the transfer function"):
        Plant.from_system(matrix_of([[1 / (s - 1), 1 / (s - 1)], [1 / (s - 1), 1.001 / (s - 1)]]))
