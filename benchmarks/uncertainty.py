"""The worst case that `tune` reports against 2000 samples, and a PID for Skogestad's distillation column."""

import control
import numpy as np

from stabman import Diagram, StateSpace, Uncertain, UncertainDynamics, blocks, goals, tune

from .common import header, row, timed

s = control.tf("s")
AXIS = 1j * np.geomspace(1e-2, 1e2, 1500)


def family(seed):
    """A gain, a lag and two resonances, of which one to six numbers are uncertain."""
    random = np.random.default_rng(seed)
    nominal = dict(
        zip(
            "kawzvy",
            10 ** random.uniform([-0.2, -0.3, 0.3, -1.2, 0.3, -1.2], [0.2, 0.3, 0.6, -0.5, 0.6, -0.5]),
            strict=True,
        )
    )
    spreads = {
        str(name): random.uniform(0.1, 0.4) for name in random.permutation(list(nominal))[: 1 + seed % 6]
    }

    def polynomials(**values):
        k, a, w, z, v, y = (nominal | values).values()
        return [k * a * (w * v) ** 2], np.polymul(
            [1, a], np.polymul([1, 2 * z * w, w * w], [1, 2 * y * v, v * v])
        )

    return polynomials, {
        name: (nominal[name] * (1 - by), nominal[name] * (1 + by)) for name, by in spreads.items()
    }


def sampled_excess(seed, samples=2000):
    """The worst sampled peak of S and of G S over the reported one, by NumPy alone; inf if a sample is
    unstable."""
    polynomials, ranges = family(seed)
    plant = Uncertain(lambda **values: control.tf(*polynomials(**values)), **ranges)
    result = tune(
        Diagram(y=(plant, "u"), u=(blocks.PI(0.02, 0.04), "r - y")),
        [goals.Sensitivity("y", 1), goals.Gain("u", "y")],
    )
    worst = np.zeros(2)
    for point in np.random.default_rng(seed).uniform(
        *np.transpose(list(ranges.values())), (samples, len(ranges))
    ):
        top, bottom = polynomials(**dict(zip(ranges, point, strict=True)))
        if np.roots(np.polyadd(np.append(bottom, 0), np.polymul(top, [0.02, 0.04]))).real.max() >= 0:
            return np.inf if result.stable else 1.0
        S = 1 / (1 + (G := top[0] / np.polyval(bottom, AXIS)) * (0.02 + 0.04 / AXIS))
        worst = np.maximum(worst, [abs(S).max(), abs(G * S).max()])
    return float((worst / result.values).max())


G0 = np.array([[87.8, -86.4], [108.2, -109.6]])


def distillation(block):
    """The diagram and the goal."""
    errors = {f"v{k}": (UncertainDynamics((s + 0.2) / (0.5 * s + 1)), f"u[{k}]") for k in (0, 1)}
    diagram = Diagram(
        **errors,
        v=["v0", "v1"],
        y=(StateSpace(-np.eye(2) / 75, G0 / 75, np.eye(2)), "u + v"),
        u=(block, "r - y"),
    )
    return diagram, goals.Gain("y", "y", weight=(s / 2 + 0.05) / s)


if __name__ == "__main__":
    header("uncertain parameters", "worst sample over the reported value, of 4 plants")
    for size in range(6):
        row(size + 1, f"{max(sampled_excess(seed) for seed in range(size, 24, 6)):.5f}")
    result, seconds = timed(tune, *distillation(blocks.PID(shape=(2, 2))))
    print(
        f"\ndistillation, full PID: {result.soft:.4f} in {seconds:.0f} s, {result.status}, proven: "
        f"{result.proven}"
    )
