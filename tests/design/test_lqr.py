import mpmath
import numpy as np
import pymanopt
import pytest
import scipy.linalg

from stabman import (
    QRNPO,
    InputError,
    Plant,
    StabilizationError,
    StabmanError,
    design_lqr,
    h2_norm,
    models,
    stabilize,
)

from ..support import (
    DATA,
    assert_close,
    both_domains,
    compleib,
    data,
    derivative,
    every_structure,
    general_plant,
    growth,
    lqr_cost,
    structure_of,
)

#: trace(X) by the matrix sign function in 50 digits. SciPy is off by 1.5e-4 and 3e-7 on these two.
BEYOND_SCIPY = {"carex_2_08": 4.000000000006, "carex_4_01": 2463965790.5931}
#: Its optimal poles are 5e-13 from the axis, so rounding A - B K alone moves the cost in its fourth digit.
NEAR_THE_AXIS = "carex_2_08"
DOUBLE_INTEGRATOR = Plant([[0, 1], [0, 0]], [0, 1])


@pytest.mark.parametrize("optimizer", [None, QRNPO()], ids=["default", "QRNPO"])
@pytest.mark.parametrize(
    ("plant", "Q", "gain"),
    [
        (Plant([[0, 1], [0, 0]], [[0], [1]], dt=True), np.eye(2), [0, 0]),
        (DOUBLE_INTEGRATOR, np.diag([1, 0]), [1, np.sqrt(2)]),
        (Plant([[1, -2], [0, 1]], [1, 1], dt=True), 2 * np.eye(2), [-0.28546819, 1.81565854]),
    ],
)
def test_inputs_that_have_tripped_other_software(plant, Q, gain, optimizer):
    design = design_lqr(plant, Q, 1, optimizer=optimizer)
    assert design.converged and design.gain[0] == pytest.approx(gain, abs=1e-8)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_ordinary_forms_of_input_work_and_are_left_alone(capsys):
    Q, mask, start = np.matrix([[10, 3 + 4.5e-16], [3, 10]]), np.array([[1, 1]]), np.array([[1, 1]])
    design = design_lqr(Plant(np.matrix([[0, 1], [0, 0]]), [0, 1]), Q, 1, structure=mask, initial=start)
    assert design.cost == pytest.approx(lqr_cost(DOUBLE_INTEGRATOR, design.gain, np.array(Q), np.eye(1)))
    assert Q[0, 1] != Q[1, 0] and start.tolist() == mask.tolist() == [[1, 1]]
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("masses", "neighbours", "cost"),
    [(50, 50, 230.709937), (50, 0, 248.606280), (50, 1, 235.968949367), (100, 1, 473.785610802)],
)
def test_mass_spring_chain(masses, neighbours, cost):
    plant, mask = models.mass_spring(masses), models.mass_spring_mask(masses, neighbours)
    design = design_lqr(
        plant, np.eye(2 * masses), 10 * np.eye(masses), covariance=plant.B @ plant.B.T, structure=mask
    )
    assert design.converged and design.cost == pytest.approx(cost, 3e-9)
    assert not design.gain[~mask].any()


def cost_in_50_digits(*matrices):
    """The cost of a gain in continuous time, by Kronecker products."""
    with mpmath.workdps(50):
        A, B, Q, R, K = (np.array(mpmath.matrix(matrix).tolist()) for matrix in matrices)
        closed, identity = A - B @ K, np.eye(len(A))
        operator = np.kron(closed.T, identity) + np.kron(identity, closed.T)
        value = mpmath.lu_solve(mpmath.matrix(operator), mpmath.matrix(-(Q + K.T @ R @ K).ravel()))
        return float(np.reshape(value.tolist(), A.shape).trace())


@pytest.mark.parametrize("name", sorted(path.stem for path in DATA.glob("riccati/*.npz")) or ["carex_1_01"])
def test_riccati_collections(name):
    file = dict(np.load(data(f"riccati/{name}.npz")))
    A, B, Q, R, dt = *(file[key] for key in "ABQR"), name.startswith("darex")
    S = file.get("S", np.zeros(B.shape))
    joint = np.linalg.eigvalsh(np.block([[Q, S], [S.T, R]]))
    try:
        design = design_lqr(Plant(A, B, dt=dt), Q, R, N=S, max_time=5)
    except StabmanError as error:
        assert joint[0] < -1e-13 * joint[-1] and "indefinite" in str(error)
        return
    solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    X = file["X"] if "X" in file else solve(A, B, Q, R, s=S)
    assert design.converged or design.status in ("stability_boundary", "unbounded_gain")
    cost = design.cost
    if name == NEAR_THE_AXIS:
        cost = cost_in_50_digits(A, B, Q, R, design.gain)
        closed = A - B @ design.gain
        rounding = np.finfo(float).eps * np.linalg.norm(closed, 2) / -np.linalg.eigvals(closed).real.max()
        assert design.cost == pytest.approx(cost, rel=rounding)
    expected = BEYOND_SCIPY.get(name, np.trace(X))
    assert cost == pytest.approx(expected, rel=1e-7 if design.converged else 1e-4, abs=1e-9)


@both_domains
@pytest.mark.parametrize("n", [6, 45])
def test_rescaling_the_states_changes_nothing(dt, n):
    plant, T = models.random_plant(n, 2, 3, dt=dt, seed=1), np.logspace(-3, 3, n)
    scaled = Plant(T[:, None] * plant.A / T, T[:, None] * plant.B, plant.C / T, dt=dt)
    design = design_lqr(scaled, np.diag(T**-2), np.eye(2), covariance=np.diag(T**2))
    assert design.converged and design.cost == pytest.approx(
        design_lqr(plant, np.eye(n), np.eye(2)).cost, 1e-7
    )


@both_domains
@every_structure
def test_design_is_a_local_optimum_of_the_true_cost(dt, kind):
    random = np.random.default_rng(6)
    plant, structure = general_plant(random, dt, radius=1.02, D=True, E=True), structure_of(kind, random)
    design = design_lqr(plant, np.eye(4), np.eye(2), structure=structure)

    def cost(K):
        return lqr_cost(plant, K, np.eye(4), np.eye(2))

    assert design.converged and structure.contains(design.gain)
    assert design.cost == pytest.approx(cost(design.gain), 1e-10) and design.cost >= design.lower_bound
    assert design.stability_margin == pytest.approx(-growth(plant, design.gain))
    assert all(abs(derivative(cost, design.gain, V, 1e-5)) < 1e-4 * design.cost for V in structure.basis)


@pytest.mark.parametrize("name", ["AC10", "NN10", "HE1", "ROC1"])
def test_plants_that_are_hard_to_stabilize(name):
    plant = compleib(name)
    assert growth(plant, stabilize(plant).gain) < 0


def test_redundant_sensors_and_dependent_actuators():
    plant = Plant([[0, 1], [0, 0]], [[0, 0], [1, 1]], [[1, 0], [0, 1], [1, 1]])
    design = design_lqr(plant, np.diag([1, 0]), 2 * np.eye(2), optimizer=QRNPO())
    assert design.converged and design.cost == pytest.approx(2 * np.sqrt(2), 1e-9)


def test_worst_case_over_plants_of_different_sizes():
    plants = [models.random_plant(n, 2, 2, radius=1.05, seed=n) for n in (3, 4)]
    design = design_lqr(plants, [np.eye(3), np.eye(4)], np.eye(2))

    def worst(K):
        return max(lqr_cost(plant, K, np.eye(plant.n_states), np.eye(2)) for plant in plants)

    assert design.cost == pytest.approx(worst(design.gain), 1e-10)
    steps = 1e-3 * np.random.default_rng(0).standard_normal((30, 2, 2))
    assert min(worst(design.gain + step) for step in steps) >= design.cost * (1 - 1e-7)


def test_dynamic_controller_where_no_static_one_exists():
    plant = Plant([[0, 1], [0, 0]], [0, 1], [1, 0])
    with pytest.raises(StabilizationError, match="higher order"):
        design_lqr(plant, np.eye(2), 1)
    design = design_lqr(plant, np.eye(2), 1, order=1)
    assert h2_norm(design.closed_loop) ** 2 == pytest.approx(design.cost, 1e-6)


def test_a_start_that_does_not_stabilize_and_an_optimizer_of_pymanopt():
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
    design = design_lqr(DOUBLE_INTEGRATOR, np.diag([1, 0]), 1, initial=[-1, -1], optimizer=optimizer)
    assert design.converged
    assert_close(design.gain, [[1, np.sqrt(2)]], 1e-6)


def test_limits_return_the_best_design_so_far():
    plant, weights = models.random_plant(8, 2, 3, seed=0), (np.eye(8), np.eye(2))
    for status, keywords in (("max_time", {"max_time": 0}), ("callback", {"callback": lambda record: True})):
        design = design_lqr(plant, *weights, **keywords)
        assert design.status == status and design.cost == pytest.approx(
            lqr_cost(plant, design.gain, *weights)
        )


def test_print():
    text = str(design_lqr(models.two_state(), np.diag([10, 0.5]), 0.1 * np.eye(2), structure=np.eye(2)))
    for part in ("cost", "% above it", "slowest pole", "2 of 4", "iterations", "converged"):
        assert part in text


@both_domains
def test_stabilize_with_a_margin(dt):
    plants = [models.random_plant(n, 3, 4, dt=dt, radius=1.1, seed=n) for n in (3, 4)]
    design = stabilize(plants, margin=0.1)
    assert design.converged and max(growth(plant, design.gain) for plant in plants) <= -0.1


@pytest.mark.parametrize(
    ("plant", "keywords", "message"),
    [
        (Plant(0, 0), {}, "mode at 0 is uncontrollable"),
        (Plant(np.diag([2, -1]), [1, 1], [0, 1]), {}, "mode at 2 is unobservable"),
        (Plant(np.diag([3, -1]), np.eye(2)), {"structure": [[0, 1], [0, 1]]}, "mode at 3 is a fixed mode"),
        (Plant(np.diag([1, -0.1]), [1, 0]), {"margin": 0.5}, "mode at -0.1 is uncontrollable"),
    ],
)
def test_the_mode_at_fault_is_named(plant, keywords, message):
    with pytest.raises(StabilizationError, match=message):
        stabilize(plant, **keywords)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Plant(np.ones((2, 3)), [1, 1]), "A has shape"),
        (lambda: Plant(np.eye(2), np.ones((3, 1))), r"B has shape \(3, 1\); expected \(2, any\)"),
        (lambda: Plant(np.nan, 1), "A contains NaN"),
        (lambda: Plant(1, 1j), "B has complex"),
        (lambda: Plant(1, 1, dt=-1), "dt must be"),
        (lambda: design_lqr(Plant(-1, 1), 1, 1, N=-2), "joint weight.*indefinite"),
        (lambda: design_lqr(Plant(-1, 1), -2, 1), "Q.*is indefinite"),
        (lambda: design_lqr(DOUBLE_INTEGRATOR, [[1, 1], [0, 1]], 1), "Q is not symmetric"),
        (lambda: design_lqr(DOUBLE_INTEGRATOR, np.eye(3), 1), "Q has shape"),
        (
            lambda: design_lqr(DOUBLE_INTEGRATOR, np.eye(2), 1, structure=[0, 1], initial=[1, 1]),
            "off the structure",
        ),
        (lambda: design_lqr(Plant(-1, 1), 1, 1, optimizer=QRNPO), "an instance"),
        (lambda: design_lqr(Plant(-1, 1), 1, 1, starts=0), "starts must be"),
        (lambda: design_lqr(np.eye(2), 1, 1), "expected a Plant"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_larger_plant_from_a_start_near_its_optimum():
    """The first value in single precision must not make every step look like a rise."""
    plant = models.random_plant(60, 4, 6, radius=1.0, seed=0)
    best = design_lqr(plant, 1, 1)
    again = design_lqr(plant, 1, 1, initial=best.gain * (1 + 1e-4))
    assert again.converged and again.cost == pytest.approx(best.cost, 1e-11)
