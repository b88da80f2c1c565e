"""What is too large is refused before the memory or the time is taken."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

import stabman
from stabman import InputError, JumpPlant, PeriodicPlant, Plant, design_lqr

PLANT = Plant([[0.9, 0.8], [-0.5, 1]], np.eye(2), dt=True)


def test_a_block_of_a_huge_order():
    block = stabman.blocks.StateSpace(1000)
    with pytest.raises(InputError, match="1002001 parameters, and tune takes up to"):
        stabman.Diagram(y=(stabman.StateSpace(-1, 1, 1), "u"), u=(block, "r - y"))


@pytest.mark.parametrize("shape", [(5000, 10_000), (50_000, 100_000)])
def test_a_huge_full_mask(shape):
    mask = np.broadcast_to(True, shape)
    network = Plant(-sp.eye_array(shape[1]), sp.eye_array(*shape[::-1]))
    with pytest.raises(InputError, match="the limit is"):
        design_lqr(network, 1, 1, structure=mask)


def test_a_huge_array_is_not_copied():
    with pytest.raises(InputError, match="may have up to"):
        design_lqr(PLANT, 1, 1, structure=np.broadcast_to(True, (50_000, 100_000)))


@pytest.mark.parametrize(
    ("plant", "horizon"),
    [
        (lambda: PLANT, 100_000),
        (lambda: PeriodicPlant([PLANT] * 100_000), None),
        (lambda: JumpPlant([PLANT] * 100, np.full((100, 100), 0.01)), 1000),
    ],
)
def test_more_steps_than_the_time_allows(plant, horizon):
    with pytest.raises(InputError, match=r"100000 gains.*max_time"):
        design_lqr(plant(), 1, 1, horizon=horizon, max_time=2)


def test_a_constraint_of_very_many_elements():
    factors = np.linspace(0, 1, 50_000)
    many = NonlinearConstraint(lambda K: K[0, 0] * factors, -np.inf, 0.3)
    design = design_lqr(PLANT, 1, 1, constraints=[many], starts=1)
    alone = design_lqr(PLANT, 1, 1, constraints=[(lambda K: K[0, 0], 0.3)], starts=1)
    assert design.cost == pytest.approx(alone.cost, rel=1e-6)
    multipliers = (each.limits["constraints[0]"].multiplier for each in (design, alone))
    assert next(multipliers)[-1] == pytest.approx(next(multipliers), rel=1e-2)
