import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import stabman
from benchmarks.sh2opt import wave_norm, wave_run
from stabman import (
    SH2OPT,
    InputError,
    LogUniform,
    Uniform,
    fitted_sampler,
    models,
    sampled_h2_problem,
    sampled_loop_problem,
)
from stabman.systems.plant import replaced

from ...support import assert_close, both_domains, derivative, general_plant, lft, peer_h2

MU = np.array([0.5, 2.0])


def lag(mu, s):
    """Half its squared norm is ``mu[1]^2 / (4 mu[0])``."""
    return mu[1] / (s + mu[0])


def lag_slopes(mu, s):
    return np.stack([-mu[1] / (s + mu[0]) ** 2, 1 / (s + mu[0])], axis=-1)


def draws(problem, point, count=300):
    return np.array([problem.euclidean_gradient(point) for _ in range(count)])


def assert_unbiased(gradients, exact):
    error = gradients.std(axis=0) / np.sqrt(len(gradients))
    assert (abs(gradients.mean(axis=0) - exact) <= 4 * error).all() and error.max() < 0.02 * abs(
        np.array(exact)
    ).max()


@pytest.mark.parametrize("jacobian", [None, lag_slopes])
@pytest.mark.parametrize(
    "sampler",
    [LogUniform(1e-5, 1e5), scipy.stats.cauchy(), scipy.stats.halfcauchy(), scipy.stats.cauchy(1, 2)],
)
def test_gradient_is_unbiased(sampler, jacobian):
    assert_unbiased(
        draws(sampled_h2_problem(lag, 2, sampler, samples=100, jacobian=jacobian, seed=0), MU), [-4, 2]
    )


@pytest.mark.parametrize("dt", [True, 0.1])
def test_discrete_time(dt):  # half the squared norm is mu[1]^2 / (2 (1 - mu[0]^2))
    problem = sampled_h2_problem(lag, 2, Uniform(0, 4 / dt), samples=100, dt=dt, seed=0)
    assert_unbiased(draws(problem, MU), [2 / 0.75**2, 2 / 0.75])


def test_variance_falls_with_the_samples_and_with_a_fitted_sampler():
    few, many = (
        sampled_h2_problem(lag, 2, LogUniform(1e-5, 1e5), samples=M, jacobian=lag_slopes, seed=0)
        for M in (10, 160)
    )
    variance = draws(few, MU, 1000).var(axis=0).sum()
    assert variance / draws(many, MU, 1000).var(axis=0).sum() == pytest.approx(16, 0.2)
    fitted = draws(sampled_h2_problem(lag, 2, fitted_sampler(few, MU, 1e-5, 1e5), samples=10, seed=0), MU)
    assert_unbiased(fitted, [-4, 2])
    assert fitted.var(axis=0).sum() < variance / 10


def test_the_wave_with_the_settings_of_the_paper():
    assert wave_norm([0, 0]) == pytest.approx(2.00517, 1e-4)
    assert wave_norm(wave_run(0).point) / 2.00517 <= 1.005 * 0.8262


@both_domains
def test_loop_gradient_against_the_exact_one(dt):
    random = np.random.default_rng(0)
    plant = general_plant(random, dt, D=True, E=True)
    mask = np.ones((3, 4), bool)
    mask[:2, :3] = False
    K, V = 0.2 * mask * random.standard_normal((2, 3, 4))
    K[2, 3] = -0.5

    def exact(K):
        return (
            peer_h2(lft(plant, stabman.StateSpace(K[2:, 3:], K[2:, :3], K[:2, 3:], dt=dt).to_control())) ** 2
            / 2
        )

    class Midpoints:
        """A quadrature rule in the guise of a distribution."""

        law = scipy.stats.uniform(0, np.pi) if dt else scipy.stats.halfcauchy()
        pdf = law.pdf

        def rvs(self, size, random_state):
            return self.law.ppf((np.arange(size) + 0.5) / size)

    problem = sampled_loop_problem(plant, Midpoints(), samples=60, structure=mask, order=1)
    assert problem.cost(K) == pytest.approx(exact(K), 1e-6)
    assert np.vdot(problem.euclidean_gradient(K), V) == pytest.approx(derivative(exact, K, V), 1e-5)


def test_a_sparse_plant_takes_one_factorization_a_sample(monkeypatch):
    plant, calls, splu = (
        replaced(models.heat(25), B1=models.heat(25).B, C1=models.heat(25).C),
        [],
        scipy.sparse.linalg.splu,
    )
    monkeypatch.setattr(scipy.sparse.linalg, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k))
    problem = sampled_loop_problem(plant, LogUniform(0.1, 1e4), samples=5, structure=np.eye(2))
    result = SH2OPT(0.02, max_iterations=19, seed=0).run(problem, initial_point=np.zeros((2, 2)))
    assert len(calls) == 100 and result.point[0, 1] == 0
    assert stabman.h2_norm(stabman.close_loop(plant, result.point)) < 0.9 * stabman.h2_norm(
        stabman.close_loop(plant, np.zeros((2, 2)))
    )


@pytest.mark.parametrize(
    "bounds", [[(None, 0.6), (1.5, None)], scipy.optimize.Bounds([0, 1.5], [0.6, np.inf])]
)
def test_bounds_and_seed(bounds):
    problem = sampled_h2_problem(lag, 2, LogUniform(1e-3, 1e3), samples=50, bounds=bounds)
    first, second = (SH2OPT(0.01, max_iterations=80, seed=1).run(problem, initial_point=MU) for _ in range(2))
    assert first.point.tolist() == [0.6, 1.5] and first.status == "max_iterations"
    assert_close(first.history[5].point, second.history[5].point, 0)
    with pytest.raises(InputError, match="outside the bounds"):
        SH2OPT(0.01).run(problem, initial_point=[1, 1])


@pytest.mark.parametrize("transfer", [lambda mu, s: mu[0] / (s + 1), lambda mu, s: mu[0] ** 0.5 / (s + 1)])
def test_divergence_keeps_the_last_finite_point(transfer):
    result = SH2OPT(100, seed=0).run(
        sampled_h2_problem(transfer, 1, LogUniform(1e-2, 1e2), samples=20), initial_point=[1]
    )
    assert result.status == "diverged" and np.isfinite([*result.point, result.cost]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LogUniform(0, 1), "low must be"),
        (lambda: sampled_h2_problem(lag, 2, [1, 2], samples=3), "rvs and pdf"),
        (lambda: sampled_h2_problem(lag, 2, Uniform(0, 1), samples=3, bounds=[(0, 1)]), "2 pairs"),
        (
            lambda: sampled_h2_problem(lambda mu, s: mu, 2, Uniform(0, 1), samples=3).cost(MU),
            r"expected \(3, outputs",
        ),
        (
            lambda: sampled_h2_problem(lag, 2, Uniform(0, 1), samples=3, jacobian=lag).cost(MU),
            "jacobian returned",
        ),
        (
            lambda: sampled_h2_problem(lambda mu, s: float(mu[0]) / s, 2, Uniform(0, 1), samples=3).cost(MU),
            "autograd.numpy",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
