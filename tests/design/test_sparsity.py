import numpy as np
import pytest

from stabman import InputError, Plant, design_lqr, models, sparsity_path

from ..support import assert_close, both_domains, lqr_cost, riccati_gain


def links(path):
    return [np.count_nonzero(design.gain) for design in path]


def assert_rising(path):
    assert (np.diff([design.cost for design in path]) >= 0).all() and (np.diff(links(path)) < 0).all()


def test_the_path_of_a_chain_passes_its_local_gains():
    plant, weights = models.mass_spring(20), (np.eye(40), 10 * np.eye(20))
    path = sparsity_path(plant, *weights, covariance=(noise := plant.B @ plant.B.T))
    assert_rising(path)
    assert_close(path[0].gain, riccati_gain(plant.A, plant.B, *weights, 0), 1e-8)
    local = design_lqr(plant, *weights, covariance=noise, structure=models.mass_spring_mask(20))
    pairs = zip(links(path), path, strict=True)
    assert any(count <= 40 and design.cost <= local.cost * (1 + 1e-9) for count, design in pairs)


@both_domains
@pytest.mark.parametrize("radius", [0.9, 1.2])
def test_from_the_riccati_gain_to_the_end(dt, radius):
    plant, weights = models.random_plant(5, 2, dt=dt, radius=radius, seed=1), (np.eye(5), np.eye(2))
    path = sparsity_path(plant, *weights)
    assert_rising(path)
    assert_close(path[0].gain, riccati_gain(plant.A, plant.B, *weights, dt), 1e-9)
    assert all(d.converged and d.cost == pytest.approx(lqr_cost(plant, d.gain, *weights)) for d in path)
    assert links(path)[-1] == 0 if radius < 1 else 0 < links(path)[-1] <= 3


@pytest.mark.parametrize(
    "blocks", [([1, 1], [2, 3]), [(1, 2), (1, 3)], np.array([[5, 5, 1, 1, 1], [0, 0, 7, 7, 7]])]
)
def test_blocks_go_whole(blocks):
    path = sparsity_path(models.random_plant(5, 2, seed=1), np.eye(5), np.eye(2), blocks=blocks)
    assert len(path) == 5
    for design in path:
        assert all(part.all() or not part.any() for row in design.gain for part in (row[:2], row[2:]))


def test_bad_blocks():
    with pytest.raises(InputError, match=r"add up to \(1, 1\)"):
        sparsity_path(Plant(1, 1), 1, 1, blocks=([1], [2]))
