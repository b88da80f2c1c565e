"""
Damping a string from frequency samples
=======================================

PD tuning of a damped string, whose transfer function is irrational (section 7.2
of Den Boef et al.)."""

import stabman


def problem(samples):
    sampler, bounds = stabman.LogUniform(1e-2, 1e4), [(None, 0), (None, 0)]
    return stabman.sampled_h2_problem(
        stabman.models.damped_wave,
        2,
        sampler,
        samples=samples,
        bounds=bounds,
        seed=0,
    )


optimizer = stabman.SH2OPT(
    lambda k: 1e-2 / 2 ** (k // 200), max_iterations=2000, seed=0
)
mu = optimizer.run(problem(1000), initial_point=[0, 0]).point
before, after = (
    (2 * problem(500_000).cost(point)) ** 0.5 for point in ([0, 0], mu)
)
print(
    f"mu = {mu.round(4)} lowers the H2 norm from about {before:.2f} to about "
    f"{after:.2f}"
)
