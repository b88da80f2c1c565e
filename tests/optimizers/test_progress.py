import numpy as np
import pytest

from stabman.optimizers.progress import Progress
from stabman.optimizers.result import Iteration


@pytest.mark.parametrize(
    ("costs", "violations", "latest"),
    [
        pytest.param([5, 4, 4, 4.5], [0, 0, 0, 0], 1, id="no lower cost"),
        pytest.param([9, 1, 5, 4, 3], [0, 0.1, 0, 0, 0], 4, id="a cheap iterate outside sets no standard"),
        pytest.param([1, 2, 3], [0.3, 0.2, 0.1], 2, id="the cost rises for the limits"),
        pytest.param([3, 2, 2.5, 3.5], [0, 0.1, 0.2, 0], 1, id="worse in both"),
    ],
)
def test_the_last_iterate_that_made_progress(costs, violations, latest):
    progress = Progress()
    for k, (cost, violation) in enumerate(zip(costs, violations, strict=True)):
        progress.add(Iteration(k, np.zeros((1, 1)), cost, None, None, 0.0, 0.0, None, violation))
    assert progress.latest == latest
