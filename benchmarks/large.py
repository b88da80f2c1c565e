"""H-infinity design for large sparse plants, timed in sparse factorizations; a process for each."""

import itertools
import subprocess
import sys

import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import stabman
from stabman import models

from .common import data, header, peak_megabytes, row, timed

FILES = {
    "rail 1357": "rail/rail_1357",
    "rail 5177": "rail/rail_5177",
    "rail 20209": "rail/rail_20209_rebuilt",
    "cylinder 6618": "cylinder/cylinder_Re90_6618",
    "cylinder 10645": "cylinder/cylinder_Re90_10645_reassembled",
    "cylinder 22060": "cylinder/cylinder_Re90_22060_reassembled",
}


def plant_of(name):
    if name.startswith("heat"):
        return models.heat(round(int(name.split()[1]) ** 0.5))
    file = scipy.io.loadmat(data(FILES[name] + ".mat"))
    return stabman.Plant(file["A"], file["B"], file["C"], E=file["E"])


def independent_check(plant, controller, frequencies, shifts):
    """By SciPy alone: the peak of formulation (14) on a refined grid, and the abscissa near the shifts."""
    A, B, C, k = plant.A, plant.B, plant.C, controller
    E = scipy.sparse.eye_array(A.shape[0]) if plant.E is None else plant.E

    def gain(frequency):
        G = C @ scipy.sparse.linalg.splu((1j * frequency * E - A).tocsc()).solve(B + 0j)
        K = k.C @ np.linalg.solve(1j * frequency * np.eye(len(k.A)) - k.A, k.B)
        u = -np.linalg.solve(np.eye(len(K)) + K @ G, np.hstack([K @ G, K]))
        return np.linalg.norm(np.vstack([G @ (u + np.eye(*u.shape)), u]), 2)

    gains = [gain(frequency) for frequency in frequencies]
    peak = max(gains)
    for i in range(1, len(gains) - 1):
        if gains[i - 1] < gains[i] > max(gains[i + 1], 0.9 * peak):
            bounds = frequencies[i - 1], frequencies[i + 1]
            found = scipy.optimize.minimize_scalar(
                lambda w: -gain(w), bounds=bounds, options={"xatol": 1e-4 * bounds[1]}
            )
            peak = max(peak, -found.fun)
    loop = scipy.sparse.block_array([[A, scipy.sparse.csc_array(-B @ k.C)], [k.B @ C, k.A]], format="csc")
    mass, abscissa = scipy.sparse.block_diag([E, np.eye(len(k.A))], format="csc"), -np.inf
    for shift in shifts:
        factors = scipy.sparse.linalg.splu((loop - (shift + 0j) * mass).tocsc())
        operator = scipy.sparse.linalg.LinearOperator(
            loop.shape, lambda x, f=factors: f.solve(mass @ x), dtype=complex
        )
        abscissa = max(abscissa, (shift + 1 / scipy.sparse.linalg.eigs(operator, 8, tol=1e-8)[0]).real.max())
    return peak, abscissa


def measure(name, order=2):
    plant = plant_of(name)
    design, seconds = timed(
        stabman.design_hinf,
        plant.with_lqg_channels(),
        order=order,
        strictly_proper=True,
        max_time=None if order == 2 else 100,
    )
    memory, E = peak_megabytes(), scipy.sparse.eye_array(plant.n_states) if plant.E is None else plant.E
    unit = np.median(
        [timed(scipy.sparse.linalg.splu, (1j * w * E - plant.A).tocsc())[1] for w in (1e-3, 0.1, 10)]
    )
    checked = ("", "")
    if name.startswith("cylinder"):
        peak, abscissa = independent_check(
            plant, design.controller, np.linspace(0, 30, 121), 0.5 + 4j * np.arange(7)
        )
        checked = f"{peak:.7f}", abscissa
    elif name.startswith("rail"):
        peak, abscissa = independent_check(
            plant, design.controller, np.append(0, np.logspace(-7, 1, 50)), [0]
        )
        checked = f"{peak:.7f}", abscissa
    row(
        name + f", order {order}" * (order != 2),
        f"{design.cost:.7f}",
        design.status,
        seconds,
        unit,
        round(seconds / unit),
        round(memory),
        -design.stability_margin,
        *checked,
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        data("rail")
        header(
            "plant",
            "norm",
            "status",
            "seconds",
            "one splu (s)",
            "in splu",
            "MB",
            "abscissa",
            "SciPy's norm",
            "SciPy's abscissa",
        )
        for name in [*FILES, "heat 20000", "heat 200000"]:
            subprocess.run([sys.executable, "-m", "benchmarks.large", name], check=True)
        for name, order in itertools.product([name for name in FILES if "cylinder" in name], "46"):
            subprocess.run([sys.executable, "-m", "benchmarks.large", name, order], check=True)
