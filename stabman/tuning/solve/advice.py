"""What to tell the user of a diagram when the search fails, in the terms of its blocks."""

import numpy as np

from ...errors import StabilizationError
from ...geometry.fixed_modes import GENERAL_ADVICE
from ...optimizers.result import Status
from ...systems.response import response_at_points
from ..blocks.variables import Slot
from ..closed_loop.coverage import measured
from .problem import TuningProblem

#: The response at the origin is judged from these fractions of the plant's speed.
NEAR_ORIGIN = np.array([1e-6, 1e-5])


def status_advice(status: Status, tuning_problem: TuningProblem) -> str:
    """What happened, and what to do about it."""
    if status is Status.STABILITY_BOUNDARY:
        return "the goals keep improving towards instability; add a goal such as Margins or Poles"
    if status is not Status.UNBOUNDED_GAIN:
        return status.explanation
    for signal, block in tuning_problem.blocks.items():
        if any(each.name == "Tf" for each in block.tuned):
            return (
                f"the goals keep improving as the gain of the {type(block).__name__} at {signal!r} grows at "
                "high frequencies; fix Tf, or bound it as in Tf=Parameter(bounds=(0.01, None))"
            )
    return "the goals keep improving as the gain grows; bound the parameters, or limit the control signal"


def explained(error: StabilizationError, tuning_problem: TuningProblem) -> StabilizationError:
    """The search's error, with advice that fits a diagram."""
    message = str(error)
    signals = {block: signal for signal, block in reversed(tuning_problem.blocks.items())}
    for slot in tuning_problem.variables.slots:
        if "max_time" not in message and _cancels_a_zero(tuning_problem, slot):
            return StabilizationError(
                f"the integrator of the {type(slot.block).__name__} at {signals[slot.block]!r} cancels a "
                "zero "
                "of the plant at frequency zero, which leaves a hidden mode that is not stable. No constant "
                "input holds that output, so use a block without an integrator, such as PD or LeadLag"
            )

    tuned = [f"the {type(block).__name__} at {name!r}" for block, name in signals.items() if block.tuned]
    message = message.replace(
        GENERAL_ADVICE,
        f", so it seems that {' and '.join(reversed(tuned))} cannot stabilize this loop. Use a block with "
        "more "
        "phase lead or more states, such as PID, LeadLag or StateSpace",
    )
    for owner, _ in measured(tuning_problem.cases()[0].whole):
        message += (
            f". Perhaps {owner} does not cover the crossover, or its unstable_poles or integrators are wrong"
        )
    return StabilizationError(message)


def _cancels_a_zero(tuning_problem: TuningProblem, slot: Slot) -> bool:
    """Whether the response from a block's outputs to its inputs loses the rank that its integrators need."""
    block = slot.block
    if not block.integrators:
        return False
    plant = tuning_problem.cases()[0].whole.plant.natural
    u = slot.rows.start + np.arange(block.shape[0])
    y = slot.columns.start + np.arange(block.shape[1])
    origin = 1.0 if plant.domain.discrete else 0.0
    system = plant.A, plant.B[:, u], plant.C[y], plant.D[y][:, u]
    responses = response_at_points(system, origin + NEAR_ORIGIN * plant.speed)
    nearer, farther = np.linalg.svd(responses, compute_uv=False)[:, block.integrators - 1]
    return bool(nearer < farther / 3)
