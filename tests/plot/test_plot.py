import matplotlib.pyplot as plt
import numpy as np
import pytest

import stabman
from stabman import QRNPO, InputError, StabilizingGains, design_h2, design_lqr, hinf_norm, models, plot

from ..support import DIAGONAL, assert_close, both_domains, example_one, loop_matrix


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_the_plane(ax):
    problem, K, V = example_one(False), DIAGONAL[0], np.diag([0.01, 0.1])
    assert plot.stabilizing_set(problem, (-0.6, 0.5), (-0.9, 2.5), resolution=25, ax=ax) is ax
    (shaded,) = ax.collections[0].get_paths()
    assert shaded.contains_point((-0.2, 1.5)) and not shaded.contains_point((0.3, 2))
    assert plot.hessian_regions(problem, (-0.6, 0.5), (-0.9, 2.5), resolution=25, ax=ax) is ax
    riemannian, euclidean = (region.get_paths()[0] for region in ax.collections[-2:])
    assert riemannian.contains_point((-0.03, 1.4)) and not euclidean.contains_point((-0.03, 1.4))
    plot.iterates(problem, QRNPO().run(problem, initial_point=DIAGONAL[2][0]), ax=ax)
    assert_close(ax.lines[-2].get_xydata()[-1], K.diagonal(), 1e-7)
    plot.geodesic(problem.manifold, K, V, points=5, ax=ax)
    assert_close(ax.lines[-1].get_xydata()[-1], problem.manifold.exp(K, V).diagonal(), 1e-8)
    assert ax.get_xlabel() == "K[0, 0]" and ax.get_legend()


@both_domains
def test_pictures_of_a_design(dt, ax):
    plant = models.random_plant(4, 2, 2, dt=dt, seed=0)
    design = design_lqr(plant, np.eye(4), np.eye(2), structure=np.eye(2), starts=1)
    assert plot.poles(design, ax=ax) is ax
    assert np.sort(ax.lines[1].get_xdata()) == pytest.approx(
        np.sort(np.linalg.eigvals(loop_matrix(plant, design.gain)).real)
    )
    (curve,) = (line for line in plot.singular_values(design).lines if line.get_label() == "closed loop")
    assert curve.get_ydata().max() == pytest.approx(hinf_norm(design.closed_loop), 0.02)
    assert plot.sparsity(design).images[0].get_array().mask.tolist() == [[False, True], [True, False]]
    assert len(plot.convergence(design).lines[0].get_xdata()) == len(design.history)


def test_a_large_design(ax):
    design = design_h2(models.heat(25).with_lqg_channels(), order=1, strictly_proper=True, starts=1)
    assert plot.poles(design, ax=ax).lines[1].get_xdata().max() == pytest.approx(-design.stability_margin)
    assert len(plot.singular_values(design, [1, 10]).lines[0].get_ydata()) == 2


def test_only_two_parameters():
    with pytest.raises(InputError, match="this one has 4"):
        plot.stabilizing_set(StabilizingGains(models.two_state()), (0, 1), (0, 1))


def test_labels_appear_as_given():
    run = stabman.design_lqr(stabman.Plant(1, 1), 1, 1, bounds=(0, 2))
    labels = ["_baseline", "$5 run_a_b or $10", r"$\nocommand$", r"$\eta = 0.1$"]
    ax = plot.convergence(dict.fromkeys(labels, run))
    ax.figure.canvas.draw()
    texts = ax.get_legend().get_texts()
    assert [text.get_text() for text in texts] == labels
    assert [text.get_parse_math() for text in texts[1:]] == [False, False, True]
