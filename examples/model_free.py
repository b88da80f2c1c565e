"""
Design from simulations
=======================

H-infinity design from simulations alone, with measurement noise as one more
disturbance."""

import numpy as np

import stabman


def simulator(plant):
    """A stand-in for an experiment: ``simulate(K, w)`` on a discrete plant
    without D."""

    def simulate(K, w):
        F, pushes = (
            plant.A - plant.B @ K @ plant.C,
            w @ (plant.B1 - plant.B @ K @ plant.D21).T,
        )
        x = np.zeros((len(w) + 1, plant.n_states))
        for t, push in enumerate(pushes):
            x[t + 1] = F @ x[t] + push
        u = -(x[:-1] @ plant.C.T + w @ plant.D21.T) @ K.T
        return x[:-1] @ plant.C1.T + u @ plant.D12.T + w @ plant.D11.T

    return simulate


if __name__ == "__main__":
    clean = stabman.models.three_state(2)
    # The last two entries of w are added to the measurements.
    noisy = stabman.Plant(
        clean.A,
        clean.B,
        clean.C,
        dt=True,
        B1=np.eye(3, 5),
        C1=clean.C1,
        D12=clean.D12,
        D21=np.eye(2, 5, 3),
    )
    design = stabman.design_hinf_model_free(
        simulator(noisy), np.zeros((2, 2)), 5, horizon=80
    )
    print(design)
    print(
        "The true norm of that gain is "
        f"{stabman.hinf_norm(stabman.close_loop(noisy, design.gain)):.5f};"
    )
    print(
        "with the model, design_hinf reaches "
        f"{stabman.design_hinf(noisy, starts=2).cost:.5f}."
    )
