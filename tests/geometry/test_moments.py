"""The manifold of mean-square stabilizing gains on random plants, against Kronecker products."""

import numpy as np
import pymanopt
import pytest
from hypothesis import given, settings

import stabman
from stabman import JumpPlant, PeriodicPlant, Plant, StabilizingGains, lqr_problem
from tests.support import seeds

KINDS = ["noise", "Ito", "jumps", "rates", "period", "horizon", "jumps over a horizon", "common"]
N, M, P = 3, 2, 2


class Case:
    """A random noisy plant of one kind, its manifold, and its operator as one matrix."""

    def __init__(self, kind, seed, measurements=P):
        random = self.random = np.random.default_rng(seed)
        self.dt = kind not in ("Ito", "rates")
        count = 1 if kind in ("noise", "Ito", "horizon") else 3
        self.modes = [self._mode(measurements) for _ in range(count)]
        plants = [
            Plant(A[0], B[0], C, dt=self.dt).with_noise(list(zip(A[1:], B[1:], strict=True)))
            for A, B, C in self.modes
        ]
        self.discount = random.choice([1, 0.8])
        self.first = np.eye(count)[0]
        self.T = np.roll(np.eye(count), 1, axis=1)
        self.plant = PeriodicPlant(plants) if kind == "period" else plants[0]
        if count > 1 and kind != "period":
            self.T = random.dirichlet(np.ones(count), count)
            self.first = random.dirichlet(np.ones(count))
        self.T = self.T - (0 if self.dt else np.eye(count))
        if count > 1 and kind != "period":
            self.plant = JumpPlant(plants, self.T, self.first)
        horizon = 3 if "horizon" in kind else None
        if horizon:
            self.modes *= horizon
            self.T = np.kron(np.eye(horizon, k=1), self.T)
            self.first = np.pad(self.first, (0, len(self.T) - count))
        self.keywords = {"discount": self.discount, "horizon": horizon, "common_gain": kind == "common"}
        self.M = StabilizingGains(self.plant, seed=seed, **self.keywords)
        self.problem = lqr_problem(self.M, 1, 1)

    def _mode(self, measurements):
        A, B = (
            self.random.standard_normal((3, N, columns)) * [[[0.3]], [[0.1]], [[0.1]]] for columns in (N, M)
        )
        A[0] -= 0 if self.dt else np.eye(N)
        return A, 2 * B, self.random.standard_normal((P, N)) if measurements else None

    def gains(self, K):
        return [
            gain @ C
            for gain, (_, _, C) in zip(np.broadcast_to(K, (len(self.modes), M, P)), self.modes, strict=True)
        ]

    def operator(self, K):
        """The matrix whose stability in continuous time is that of the moments."""
        one = np.eye(N)
        size = len(self.T)
        blocks = np.zeros((size, size, N * N, N * N))
        for i, ((A, B, _), gain) in enumerate(zip(self.modes, self.gains(K), strict=True)):
            F = A - B @ gain
            squares = [np.kron(term, term) for term in F]
            if self.dt:
                blocks[:, i] = self.discount * self.T[i, :, None, None] * sum(squares)
                blocks[i, i] -= np.eye(N * N)
            else:
                blocks[:, i] = self.T[i, :, None, None] * np.eye(N * N)
                blocks[i, i] += np.kron(F[0], one) + np.kron(one, F[0]) + sum(squares[1:])
                blocks[i, i] += np.log(self.discount) * np.eye(N * N)
        return blocks.transpose(0, 2, 1, 3).reshape(size * N * N, -1)

    def is_stable(self, K):
        return self.keywords["horizon"] is not None or np.linalg.eigvals(self.operator(K)).real.max() < 0

    def moments(self, K):
        return np.linalg.solve(-self.operator(K), np.kron(self.first, np.eye(N).ravel())).reshape(-1, N, N)

    def cost(self, K):
        return sum(
            np.vdot(np.eye(N) + G.T @ G, Y) for G, Y in zip(self.gains(K), self.moments(K), strict=True)
        )


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(seed=seeds)
def test_the_cost_the_metric_and_the_stability_test(kind, seed):
    case = Case(kind, seed)
    K = case.M.random_point()
    V = case.M.random_tangent_vector(K)
    assert case.problem.cost(K) == pytest.approx(case.cost(K), rel=1e-10)
    length = sum(np.vdot(G.T @ G, Y) for G, Y in zip(case.gains(V), case.moments(K), strict=True))
    assert length == pytest.approx(1, rel=1e-9)
    for t in (0.3, 1, 3, 10):
        assert case.M.contains(K + t * V) == case.is_stable(K + t * V)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seed=seeds)
def test_derivatives_and_certified_steps(kind, seed):
    case = Case(kind, seed)
    K = case.M.random_point()
    assert stabman.check_derivatives(case.problem, K)
    V = case.M.random_tangent_vector(K)
    tight, by_norms = (case.M.certificate(K, V, each) for each in ("tight", "norm"))
    assert 0 < by_norms <= tight * (1 + 1e-9) and case.is_stable(K + 0.999 * min(tight, 1e6) * V)


@pytest.mark.parametrize("kind", ["noise", "Ito", "jumps", "rates", "period"])
def test_the_margin_and_its_gradient(kind):
    case = Case(kind, 1)
    case.discount = 1
    growth = stabman.abscissa_problem(StabilizingGains(case.plant, seed=0))
    K = growth.manifold.random_point()
    V = growth.manifold.random_tangent_vector(K)
    rightmost = np.linalg.eigvals(case.operator(K)).real.max()
    assert growth.cost(K) == pytest.approx((1 + rightmost) ** 0.5 - 1 if case.dt else rightmost / 2, rel=1e-7)
    slope = (growth.cost(K + 1e-4 * V) - growth.cost(K - 1e-4 * V)) / 2e-4
    assert np.vdot(growth.euclidean_gradient(K), V) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("kind", ["noise", "rates", "period", "horizon", "common"])
def test_geodesics_and_curvature(kind):
    M = Case(kind, 2).M
    K = M.random_point()
    U, V = (0.1 * M.random_tangent_vector(K) for _ in range(2))
    L = M.exp(K, V)
    assert M.log(K, L) == pytest.approx(V, abs=1e-6)
    assert M.norm(L, M.parallel_transport(K, V, U)) == pytest.approx(0.1, rel=1e-7)
    area = 1e-4 - M.inner_product(K, U, V) ** 2
    curvature = M.sectional_curvature(K, U, V)
    assert M.inner_product(K, M.curvature(K, U, V, V), U) == pytest.approx(curvature * area, rel=1e-6)
    # Geodesics that leave one point part by less than lines do, in proportion to the curvature.
    shortfall = M.norm(K, U - V) ** 2 - M.dist(M.exp(K, U), L) ** 2
    assert shortfall == pytest.approx(curvature * area / 3, rel=0.3, abs=2e-7)
    assert np.isfinite(M.scalar_curvature(K))


@pytest.mark.parametrize("kind", KINDS)
def test_qrnpo_converges_quadratically(kind):
    case = Case(kind, 3)
    best = stabman.design_lqr(case.plant, 1, 1, starts=1, **case.keywords)
    start = best.gain + 0.02 * case.M.random_tangent_vector(best.gain)
    result = stabman.QRNPO(safeguard=False).run(case.problem, initial_point=start)
    sizes = [record.stationarity for record in result.history]
    assert result.converged and result.iterations <= 5 and sizes[2] <= 100 * sizes[1] ** 2 + 1e-13


@pytest.mark.parametrize("kind", ["noise", "rates", "period", "horizon"])
@pytest.mark.parametrize(
    "optimizer",
    [
        stabman.Hewer(),
        stabman.NaturalGradient(),
        stabman.QRNPO(),
        pymanopt.optimizers.TrustRegions(verbosity=0),
        pymanopt.optimizers.ConjugateGradient(verbosity=0),
    ],
    ids=lambda optimizer: type(optimizer).__name__,
)
def test_optimizers_reach_the_riccati_solution(kind, optimizer):
    case = Case(kind, 4, measurements=None)
    result = optimizer.run(case.problem, initial_point=case.M.random_point())
    assert result.cost == pytest.approx(stabman.design_lqr(case.plant, 1, 1, **case.keywords).cost, rel=1e-8)
