import numpy as np
import pytest

from stabman.systems.norms.sampled import sampled_peaks


@pytest.mark.parametrize("second", [1.999, 2.001])
@pytest.mark.parametrize("offset", np.linspace(0, 1, 7))
def test_two_level_peaks_within_one_step_of_the_grid_are_both_found(second, offset):
    def gain(w):
        return np.maximum(2 / (1 + 0.02 * (w - 4.9) ** 2), second / (1 + 0.02 * (w - 5.8) ** 2))

    grid = np.arange(11.0) + offset
    found = sampled_peaks(gain, grid, gain(grid), fraction=0.4)
    assert sorted(found.frequencies) == pytest.approx([4.9, 5.8], abs=1e-3)
    assert found.values[0] == pytest.approx(max(2, second), rel=1e-8)
