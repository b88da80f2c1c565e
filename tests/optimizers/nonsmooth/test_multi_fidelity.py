import numpy as np
import pytest

from stabman import (
    ApproximateMultiFidelity,
    InputError,
    RestartedMultiFidelity,
    StabilizingGains,
    design_hinf,
    hinf_norm,
    hinf_problem,
    models,
)

LEVELS = [models.heat(points, reaction=22).with_lqg_channels() for points in (2, 3, 4)]
both_methods = pytest.mark.parametrize("method", [RestartedMultiFidelity, ApproximateMultiFidelity])


def problems():
    return [hinf_problem(StabilizingGains(plant, np.eye(2), metric="euclidean")) for plant in LEVELS]


@both_methods
def test_from_a_start_that_does_not_stabilize(method):
    result = method(seed=0).run(levels := problems(), initial_point=np.zeros((2, 2)))
    assert result.cost == pytest.approx(design_hinf(LEVELS[-1], structure=np.eye(2), starts=2).cost, 1e-4)
    visited = [record.level for record in result.history]
    assert visited == sorted(visited) and set(visited) <= {0, 1, 2} and visited[0] == 0
    for record in result.history[::5]:
        judge = levels[record.level if method is RestartedMultiFidelity else -1]
        assert record.cost == pytest.approx(judge.cost(record.point))


@both_methods
def test_settings_for_each_level(method):
    result = method(level_iterations=[1, 2, 0], radius=[1e-2, 1e-3, 1e-4], seed=0).run(
        problems(), initial_point=np.eye(2)
    )
    assert [r.level for r in result.history if r.stationarity is not None] == [0, 1, 1]
    with pytest.raises(InputError, match="one for each of 3 levels"):
        method(radius=[0.1, 0.1]).run(problems(), initial_point=np.eye(2))


def test_a_run_cut_short_reports_the_finest_cost():
    result = RestartedMultiFidelity(max_iterations=2).run(problems(), initial_point=np.eye(2))
    assert result.status == "max_iterations" and result.cost == pytest.approx(
        problems()[-1].cost(result.point)
    )


@pytest.mark.parametrize(
    "optimizer",
    [None, RestartedMultiFidelity(level_iterations=2), ApproximateMultiFidelity(level_iterations=2)],
    ids=str,
)
def test_through_design_hinf(optimizer):
    plant = models.heat(25, reaction=22).with_lqg_channels()
    design = design_hinf(
        plant, coarse=LEVELS[1:], optimizer=optimizer, order=1, strictly_proper=True, starts=1
    )
    assert design.cost == pytest.approx(hinf_norm(design.closed_loop), 1e-6) and design.stability_margin > 0


def test_levels_must_match():
    with pytest.raises(InputError, match="same inputs and outputs"):
        design_hinf(LEVELS[1], coarse=[models.heat(2).with_lq_channels(np.eye(4), np.eye(2))])
    with pytest.raises(InputError, match="same inputs and outputs"):
        design_hinf(LEVELS[1], coarse=[models.random_plant(3, 1, 1).with_lqg_channels()])
