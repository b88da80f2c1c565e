import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
import slycot

from stabman import StateSpace, close_loop, h2_norm, hinf_norm, hinf_peak, models
from stabman.linalg.domain import domain_of
from stabman.systems.norms.peak import local_peaks_of
from stabman.systems.response import Response

from ...support import both_domains, compleib, data


@both_domains
def test_a_thousand_random_systems_against_slycot(dt):
    for seed in range(500):
        random = np.random.default_rng([seed, dt])
        n, m, p = (
            random.integers(1, 40 if seed % 10 == 0 else 12),
            random.integers(1, 5),
            random.integers(1, 5),
        )
        plant = models.random_plant(n, m, p, dt=dt, radius=1 - 10 ** random.uniform(-3, -0.2), seed=random)
        A, B, C, D = (
            np.array(M) for M in (plant.A, plant.B, plant.C, seed % 3 * random.standard_normal((p, m)))
        )
        peer = control.linfnorm(control.ss(A, B, C, D, dt), tol=1e-12)[0]
        assert hinf_norm(StateSpace(A, B, C, D, dt=dt)) == pytest.approx(peer, 1e-7), seed
        ours = h2_norm(StateSpace(A, B, C, dt * D, dt=dt))
        assert ours == pytest.approx(
            slycot.ab13bd("D" if dt else "C", "H", n, m, p, A, B, C, dt * D), 1e-7
        ), seed


@pytest.mark.parametrize(
    ("name", "hinf", "h2"),
    [
        ("build", 0.005276333762, 0.004530060518),
        ("pde", 10.83582449, 120.0740804),
        ("CDplayer", 2319820.969, 1102128.907),
        ("iss", 0.1158873137, 0.01005723271),
        ("beam", 4554.872026, 326.6782518),
    ],
)
def test_model_reduction_benchmarks(name, hinf, h2):
    file = scipy.io.loadmat(data(f"slicot/{name}.mat"))
    system = StateSpace(file["A"], file["B"], file["C"])
    assert (hinf_norm(system), h2_norm(system)) == pytest.approx((hinf, h2), 1e-7)


def test_small_cases():
    assert hinf_norm(control.tf(1, [1, -1])) == h2_norm(control.tf(1, [1, -1])) == np.inf
    assert hinf_norm(control.tf(1, [1, 0])) == h2_norm(control.tf([1, 0], [1, 1])) == np.inf
    assert hinf_norm(control.tf(1, [1, 0], True)) == pytest.approx(1)
    assert hinf_peak(scipy.signal.lti(1e-9, [1, 1e-9])) == pytest.approx((1, 0))
    assert hinf_peak(control.tf([2, 1], [1, 1])) == (pytest.approx(2), np.inf)
    assert hinf_norm(control.ss([], [], [], [[3, 4]])) == pytest.approx(5)
    system = scipy.signal.dlti([1, -1.45, 0.475], [1, -1, 0.25])
    assert h2_norm(system) == pytest.approx(1.126942767) and hinf_peak(system) == pytest.approx((1.3, np.pi))
    assert hinf_peak(control.tf([1, -1.45, 0.475], [1, -1, 0.25], 0.1))[1] == pytest.approx(10 * np.pi)


@pytest.mark.parametrize("damping", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("frequency", [1e-4, 1, 1e5])
def test_sharp_resonances(damping, frequency):
    peak = hinf_peak(control.tf(frequency**2, [1, 2 * damping * frequency, frequency**2]))
    assert peak[0] == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)), 1e-7)
    assert peak[1] == pytest.approx(frequency * np.sqrt(1 - 2 * damping**2), 1e-6)


def test_faint_resonances_on_a_flat_response():
    """Optimized loops look like this. Even the unconfirmed peak must keep what its scan has met."""
    random = np.random.default_rng(0)
    for _ in range(100):
        damping, rates = 10 ** random.uniform(-6, -3), 10 ** random.uniform(-0.5, 1, 3)
        A = scipy.linalg.block_diag([[-damping, 1], [-1, -damping]], np.diag(-rates))
        sizes = np.sqrt(np.append([0.2 * damping] * 2, 10 ** random.uniform(-5, -2) * rates))
        B, C = random.standard_normal((2, 5, 2)) * sizes[:, None]
        system = control.ss(A, B, C.T, np.eye(2))
        assert hinf_norm(system) == pytest.approx(control.linfnorm(system)[0], 1e-7)
        response = Response(A, B, C.T, np.eye(2), domain_of(StateSpace(A, B, C.T).dt))
        assert local_peaks_of(response, 1, False).values[0] >= np.linalg.norm(system(1j), 2) * (1 - 1e-9)


@both_domains
@pytest.mark.parametrize("n", [8, 40])
def test_badly_scaled_realizations(dt, n):
    plant, T = models.random_plant(n, 2, 3, dt=dt, seed=0), np.logspace(-7, 7, n)
    plain = control.ss(plant.A, plant.B, plant.C, 0, dt)
    scaled = StateSpace(T[:, None] * plant.A, T[:, None] * plant.B, plant.C, E=np.diag(T), dt=dt)
    similar = StateSpace(T[:, None] * plant.A / T, T[:, None] * plant.B, plant.C / T, dt=dt)
    for system in (scaled, similar):
        assert hinf_norm(system) == pytest.approx(control.linfnorm(plain, tol=1e-12)[0], 1e-8)
        assert h2_norm(system) == pytest.approx(control.norm(plain, 2), 1e-8)


def test_a_loop_of_very_high_gain():
    """Its modes span nine decades. The reference closes the loop at each frequency, which loses nothing."""
    plant, K = compleib("NN1"), np.array([[-3.93347883e9, -4.41429057e10]])

    def gain(frequency):
        X = np.linalg.inv(1j * frequency * np.eye(3) - plant.A)
        control_input = np.linalg.solve(
            1 + K @ plant.C @ X @ plant.B, K @ (plant.C @ X @ plant.B1 + plant.D21)
        )
        G = plant.C1 @ X @ plant.B1 + plant.D11 - (plant.C1 @ X @ plant.B + plant.D12) @ control_input
        return np.linalg.norm(G, 2)

    assert hinf_norm(close_loop(plant, K)) == pytest.approx(max(map(gain, np.linspace(0.01, 20, 2000))), 1e-5)


def test_a_slow_pair_with_next_to_no_damping():
    """LAPACK's real Sylvester solver replaces a pivot here, and its Gramian is indefinite."""
    loop = close_loop(compleib("ROC1"), [[2817.76329, 3.38379861e-4], [-7.46791648, 0]])
    assert h2_norm(loop) == pytest.approx(291685.5, 1e-2)  # slycot's value
