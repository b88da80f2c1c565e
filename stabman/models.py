"""Example plants, built from formulas. Each function's docstring gives the weights that go with it."""

from __future__ import annotations

import autograd.numpy
import numpy as np
import scipy.sparse

from .checks import Array, Seed, Sparse, as_count, as_generator, as_positive
from .errors import InputError
from .systems.matrices import require_few_dense_states
from .systems.plant import Plant


def two_state(output_feedback: bool = False) -> Plant:
    """Build Example 1 of Talebi and Mesbahi: two states and two inputs, in discrete time.

    Their weights are ``Q = diag(10, 0.5)``, ``R = 0.1 I`` and the covariance ``diag(1, 5)``.

    Parameters
    ----------
    output_feedback : bool
        Whether only ``x1 + x2`` is measured.

    Returns
    -------
    Plant
        The plant.

    See Also
    --------
    three_state

    Examples
    --------
    >>> stabman.models.two_state()
    Plant(states=2, controls=2, measurements=2, dt=True)
    """
    return Plant([[0.8, 1], [0, 0.9]], [[0, 1], [1, 0]], [[1, 1]] if output_feedback else None, dt=True)


def mass_spring(masses: int, *, sparse: bool = False) -> Plant:
    """Build a chain of unit masses and springs between two walls, with a force on each mass.

    Lin, Fardad and Jovanovic use ``Q = I``, ``R = 10 I`` and the covariance ``B B'``.

    Parameters
    ----------
    masses : int
        The number of masses.
    sparse : bool
        Whether to return sparse matrices, which allows millions of states.

    Returns
    -------
    Plant
        The plant. Its state is the positions, and then the velocities.

    See Also
    --------
    mass_spring_mask

    Examples
    --------
    >>> stabman.models.mass_spring(3)
    Plant(states=6, controls=3, measurements=6, dt=0.0)
    """
    N = as_count("masses", masses, 1)
    if not sparse:
        require_few_dense_states("A", (2 * N, 2 * N))
    springs = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N))
    A = scipy.sparse.block_array([[None, scipy.sparse.eye_array(N)], [springs, None]])
    B = scipy.sparse.eye_array(2 * N, N, k=-N)
    return Plant(A, B) if sparse else Plant(A.toarray(), B.toarray())


def mass_spring_mask(masses: int, neighbours: int = 0, *, sparse: bool = False) -> Array | Sparse:
    """Build the mask with which each force of `mass_spring` uses only the masses near it.

    Parameters
    ----------
    masses : int
        The number of masses.
    neighbours : int
        The number of masses on either side that a force uses besides its own.
    sparse : bool
        Whether to return sparse matrices, which allows millions of states.

    Returns
    -------
    boolean array
        The mask, with a row for each force and a column for each state.

    See Also
    --------
    mass_spring, stabman.neighbours

    Examples
    --------
    >>> stabman.models.mass_spring_mask(2).astype(int)
    array([[1, 0, 1, 0],
           [0, 1, 0, 1]])
    """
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
    """Build a plant with standard normal entries.

    Parameters
    ----------
    n_states, n_controls : int
        The lengths of x and u.
    n_measurements : int, optional
        The length of y. By default the whole state is measured.
    dt : float or True
        0 for continuous time; True or the sample time for discrete time.
    radius : float
        The spectral radius of A. In continuous time A is then shifted to the abscissa ``radius - 1``, so in
        both domains the plant is stable when `radius` is below 1.
    seed : int, Generator or None
        The seed of the random numbers.

    Returns
    -------
    Plant
        The plant.

    See Also
    --------
    mass_spring

    Examples
    --------
    >>> stabman.models.random_plant(4, 2, 3, seed=0)
    Plant(states=4, controls=2, measurements=3, dt=0.0)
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
    """Build a row of integrators with a force on the last. Feng and Ni use it with unit weights.

    Parameters
    ----------
    n_states : int
        The number of integrators.

    Returns
    -------
    Plant
        The plant, in continuous time.

    See Also
    --------
    mass_spring

    Examples
    --------
    >>> stabman.models.integrator_chain(2).A
    array([[0., 1.],
           [0., 0.]])
    """
    n = as_count("n_states", n_states, 1)
    return Plant(np.eye(n, k=1), np.eye(n, 1, 1 - n))


def three_state(n_controls: int = 1) -> Plant:
    """Build plant (C.1) or (C.2) of Guo, Keivan, Dullerud, Seiler and Hu.

    Parameters
    ----------
    n_controls : {1, 2}
        The number of inputs, which chooses between the two.

    Returns
    -------
    Plant
        The plant, in discrete time and with its w and z.

    See Also
    --------
    two_state

    Examples
    --------
    >>> stabman.models.three_state().B.shape
    (3, 1)
    """
    A = [[0.5, 0, -1], [-0.5, 0.5, 0], [0, 0, 0.5]]
    C = [[1, 1, 0], [0, 0, 1]]
    if n_controls not in (1, 2):
        raise InputError(f"n_controls must be 1 or 2, not {n_controls!r}")
    if n_controls == 1:
        return Plant(A, [1, 1, 0], C, dt=True).with_lq_channels(np.eye(3), 1)
    return Plant(A, [[1, 0], [0, 1], [-1, 0]], C, dt=True).with_lq_channels(_second_difference(3), np.eye(2))


def heat(points: int, *, reaction: float = 0.0) -> Plant:
    """Build the heat equation on the unit square, cold at its edge.

    Two patches are heated, and the mean temperatures of two others are measured. The patches are the same at
    every resolution, so these plants form a hierarchy.

    Parameters
    ----------
    points : int
        The number of nodes along each side.
    reaction : float
        The rate at which heat grows by itself. Above ``2 pi^2`` the plant is unstable.

    Returns
    -------
    Plant
        A sparse plant of ``points**2`` states.

    See Also
    --------
    mass_spring

    Examples
    --------
    >>> stabman.models.heat(10).n_states
    100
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
    """Evaluate the closed loop of a damped string under PD control at its end, for `sampled_h2_problem`.

    This is section 7.2 of Den Boef, Maubach, Schilders and van de Wouw, in their sign:
    ``u = (mu[0] + mu[1] s / (filter_time s + 1)) y``.

    Parameters
    ----------
    mu : array of two numbers
        The proportional and the derivative gain. Both must stay non-positive.
    s : complex array
        The points at which to evaluate.
    damping : float
        The string's damping.
    filter_time : float
        The time constant of the derivative's filter.

    Returns
    -------
    complex array
        The responses of y and u, of shape ``(len(s), 2, 1)``.

    See Also
    --------
    stabman.sampled_h2_problem

    Examples
    --------
    >>> stabman.models.damped_wave(np.array([-1.0, -0.1]), np.array([1j, 2j])).shape
    (2, 2, 1)
    """
    root = np.sqrt(s * s + damping * s)
    string = np.tanh(root) / root
    controller = mu[0] + mu[1] * s / (filter_time * s + 1)
    y = string / (1 - string * controller)
    return autograd.numpy.stack([y, controller * y], axis=1)[:, :, None]


def _second_difference(size: int) -> Array:
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
