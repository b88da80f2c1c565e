"""Several minima: finding them, counting them, and watching the search."""

import logging

import autograd.numpy as anp
import numpy as np
import pytest

import stabman
from benchmarks.several_minima import lightly_damped
from stabman import blocks, design_hinf, design_lqr, goals, models

from ..support import data, lft, lqr_cost, peer_hinf

PLANT, WEIGHTS = models.random_plant(6, 2, 3, radius=1.1, seed=3), (np.eye(6), np.eye(2))


def least_known(problem):
    table = np.genfromtxt(data("rugged.csv"), delimiter=",", names=True)
    return table["best"][table["seed"] == problem].item()


@pytest.mark.parametrize("problem", [2, 13, 31])
def test_the_least_of_several_minima_is_found(problem):
    assert design_hinf(lightly_damped(problem)).cost <= 1.01 * least_known(problem)


def test_minima_are_distinct_sorted_and_true():
    plant = lightly_damped(13)
    design = design_hinf(plant, starts=16)
    costs = [minimum.cost for minimum in design.minima]
    assert len(costs) > 1
    assert np.all(np.diff(costs) > 0)
    assert costs[0] == design.cost
    assert np.array_equal(design.minima[0].gain, design.gain)
    assert 1 < sum(minimum.count for minimum in design.minima) <= 16
    for minimum in design.minima:
        assert peer_hinf(lft(plant, minimum.gain)) == pytest.approx(minimum.cost, 1e-5)
    assert f"{len(costs)} found" in str(design)


def test_a_tuning_has_minima():
    loop = stabman.Diagram(y=(stabman.StateSpace(-1, 1, 1), "u"), u=(blocks.PI(), "r - y"))
    tuning = stabman.tune(loop, soft=goals.Tracking("r", "y", response_time=2), hard=goals.Gain("r", "u", 2))
    assert tuning.minima[0].count >= 1
    assert tuning.minima[0].cost == pytest.approx(tuning.soft, 1e-3)


def started(caplog):
    lines = [record.getMessage() for record in caplog.records]
    return {line.split()[1] for line in lines if line.startswith("start ")}


@pytest.mark.parametrize("starts", [1, 3, 11])
def test_the_log_tells_of_each_start(caplog, starts):
    with caplog.at_level(logging.INFO, "stabman"):
        design_lqr(PLANT, *WEIGHTS, starts=starts)
    assert started(caplog) == {str(index) for index in range(starts)}
    assert "wins" in caplog.records[-1].getMessage()


def test_the_search_is_silent_by_default(caplog, capsys):
    design_lqr(PLANT, *WEIGHTS)
    assert not caplog.records
    assert capsys.readouterr() == ("", "")


def test_a_failing_trial_point_loses_only_itself():
    calls = []

    def size(K):
        calls.append(K)
        if len(calls) % 7 == 0:
            raise ZeroDivisionError("now and then")
        return anp.sum(K**2)

    free = design_lqr(PLANT, *WEIGHTS)
    limit = 0.8 * np.sum(free.gain**2)
    expected = design_lqr(PLANT, *WEIGHTS, constraints=[(lambda K: anp.sum(K**2), limit)])
    with pytest.warns(UserWarning, match="now and then"):
        design = design_lqr(PLANT, *WEIGHTS, constraints=[(size, limit)])
    assert design.cost == pytest.approx(lqr_cost(PLANT, design.gain, *WEIGHTS))
    assert design.cost == pytest.approx(expected.cost, 1e-3)


def test_the_error_is_raised_if_no_start_survives():
    def broken(K):
        raise ZeroDivisionError("always")

    with pytest.raises(ZeroDivisionError, match="always"):
        design_lqr(PLANT, *WEIGHTS, constraints=[(broken, 1)])
