"""Example plants, built from formulas. Each function's docstring gives the weights that go with it."""

import autograd.numpy
import numpy as np
import scipy.sparse

from .checks import Array, Seed, Sparse, as_count, as_generator, as_positive
from .errors import InputError
from .systems.matrices import require_few_dense_states
from .systems.plant import Plant


def two_state(output_feedback: bool = False) -> Plant:
    """Example 1 of Talebi and Mesbahi, in discrete time; `output_feedback` measures ``x1 + x2`` alone.

    Their weights are ``Q = diag(10, 0.5)``, ``R = 0.1 I`` and the covariance ``diag(1, 5)``.
    """
    return Plant([[0.8, 1], [0, 0.9]], [[0, 1], [1, 0]], [[1, 1]] if output_feedback else None, dt=True)


def mass_spring(masses: int, *, sparse: bool = False) -> Plant:
    """A chain of unit masses and springs between two walls, with a force on each mass.

    The state is the positions, then the velocities. Lin, Fardad and Jovanovic use ``Q = I``,
    ``R = 10 I`` and the covariance ``B B'``. With `sparse` it may have millions of states.
    """
    N = as_count("masses", masses, 1)
    if not sparse:
        require_few_dense_states("A", (2 * N, 2 * N))
    springs = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N))
    A = scipy.sparse.block_array([[None, scipy.sparse.eye_array(N)], [springs, None]])
    B = scipy.sparse.eye_array(2 * N, N, k=-N)
    return Plant(A, B) if sparse else Plant(A.toarray(), B.toarray())


def mass_spring_mask(masses: int, neighbours: int = 0, *, sparse: bool = False) -> Array | Sparse:
    """The mask with which each force uses its own mass and `neighbours` more on either side."""
    N = as_count("masses", masses, 1)
    reach = min(as_count("neighbours", neighbours), N - 1)
    offsets = range(-reach, reach + 1)
    band = scipy.sparse.diags_array([True] * len(offsets), offsets=offsets, shape=(N, N), dtype=bool)
    mask = scipy.sparse.hstack([band, band], format="csr")
    return mask if sparse else mask.toarray()


def random_plant(
    n_states: int,
    n_controls: int,
    n_measurements: int | None = None,
    *,
    dt: float | bool = 0,
    radius: float = 0.95,
    seed: Seed = None,
) -> Plant:
    """A plant with standard normal entries; state feedback unless `n_measurements` is given.

    A is scaled to the spectral radius `radius`. In continuous time it is then shifted to the
    abscissa ``radius - 1``, so in both domains the plant is stable when `radius` is below 1.
    """
    require_few_dense_states("A", (as_count("n_states", n_states, 1),) * 2)
    random = as_generator(seed)
    n = as_count("n_states", n_states, 1)
    radius = as_positive("radius", radius)
    A = random.standard_normal((n, n))
    B = random.standard_normal((n, as_count("n_controls", n_controls, 1)))
    if n_measurements is None:
        C = None
    else:
        C = random.standard_normal((as_count("n_measurements", n_measurements, 1), n))
    eigenvalues = np.linalg.eigvals(A)
    scale = radius / abs(eigenvalues).max()
    shift = 0 if dt else radius - 1 - scale * eigenvalues.real.max()
    return Plant(scale * A + shift * np.eye(n), B, C, dt=dt)


def integrator_chain(n_states: int) -> Plant:
    """Integrators in a row, with a force on the last. Feng and Ni use unit weights."""
    n = as_count("n_states", n_states, 1)
    return Plant(np.eye(n, k=1), np.eye(n, 1, 1 - n))


def three_state(n_controls: int = 1) -> Plant:
    """Plants (C.1) and (C.2) of Guo et al., with one control or two: discrete, with their w and z."""
    A = [[0.5, 0, -1], [-0.5, 0.5, 0], [0, 0, 0.5]]
    C = [[1, 1, 0], [0, 0, 1]]
    if n_controls not in (1, 2):
        raise InputError(f"n_controls must be 1 or 2, not {n_controls!r}")
    if n_controls == 1:
        return Plant(A, [1, 1, 0], C, dt=True).with_lq_channels(np.eye(3), 1)
    return Plant(A, [[1, 0], [0, 1], [-1, 0]], C, dt=True).with_lq_channels(_second_difference(3), np.eye(2))


def heat(points: int, *, reaction: float = 0.0) -> Plant:
    """The heat equation on the unit square, cold at its edge, on ``points**2`` nodes: a sparse plant.

    Two patches are heated and the mean temperatures of two others are measured. They are the same
    at every resolution, so these plants form a hierarchy. A `reaction` above ``2 pi^2`` makes it unstable.
    """
    N = as_count("points", points, 2)
    nodes = np.arange(1, N + 1) / (N + 1)
    step = 1 / (N + 1)
    line = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)) / step**2
    A = scipy.sparse.kronsum(line, line) + as_positive(
        "reaction", reaction, zero=True
    ) * scipy.sparse.eye_array(N * N)

    def patch(x: float, y: float) -> Array:
        """The fraction of each node's cell that lies in the square of side 0.3 around this point."""
        across, up = (((0.15 + step / 2 - abs(nodes - centre)) / step).clip(0, 1) for centre in (x, y))
        return np.outer(across, up).ravel()

    heaters = (patch(0.3, 0.3), patch(0.7, 0.6))
    sensors = (patch(0.3, 0.7), patch(0.6, 0.3))
    return Plant(A, 100 * np.transpose(heaters), [sensor / sensor.sum() for sensor in sensors])


def damped_wave(mu: Array, s: Array, *, damping: float = 0.25, filter_time: float = 0.01) -> Array:
    """The transfer function of a damped string under PD control at its end, for `sampled_h2_problem`.

    Section 7.2 of Den Boef et al., in their sign: ``u = (mu[0] + mu[1] s / (filter_time s + 1)) y``, so
    both parameters must stay non-positive. The outputs are y and u.
    """
    root = np.sqrt(s * s + damping * s)
    string = np.tanh(root) / root
    controller = mu[0] + mu[1] * s / (filter_time * s + 1)
    y = string / (1 - string * controller)
    return autograd.numpy.stack([y, controller * y], axis=1)[:, :, None]


def _second_difference(size: int) -> Array:
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
