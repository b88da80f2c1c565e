"""Structured LQR, H2 and H-infinity design on the manifold of stabilizing feedback gains."""

import importlib
from typing import TYPE_CHECKING

from . import models
from .costs.peak.abscissa import abscissa_problem
from .costs.peak.hinf import hinf_problem
from .costs.quadratic.bounds import hessian_lipschitz_bound, smoothness_bound
from .costs.quadratic.h2 import h2_problem
from .costs.quadratic.lqr import lqr_problem
from .costs.sampled.estimator import fitted_sampler
from .costs.sampled.loop import sampled_loop_problem
from .costs.sampled.samplers import LogUniform, Uniform
from .costs.sampled.transfer import sampled_h2_problem
from .costs.taylor import DerivativeCheck, check_derivatives
from .costs.user import custom_problem
from .design.h2 import design_h2
from .design.hinf import design_hinf
from .design.kalman import design_kalman
from .design.lqr import design_lqr
from .design.manifold import StabilizingGains
from .design.model_free import ModelFreeDesign, design_hinf_model_free, design_lqr_model_free
from .design.optimal_gain import optimal_gain
from .design.result import Design
from .design.sparsity.path import sparsity_path
from .design.stabilization import stabilize
from .errors import InfeasibleError, InputError, NotStabilizingError, StabilizationError, StabmanError
from .geometry.line_search import CertificateLineSearcher
from .geometry.structure import Structure
from .linalg.config import show_config
from .linalg.equations.differentiable import solve_lyapunov
from .optimizers.base import Optimizer
from .optimizers.derivative_free.zeroth_order import ZerothOrder
from .optimizers.nonsmooth.gradient_sampling import GradientSampling
from .optimizers.nonsmooth.multi_fidelity import ApproximateMultiFidelity, RestartedMultiFidelity
from .optimizers.result import Interrupted, Iteration, Result, Status
from .optimizers.smooth.accelerated import AcceleratedOLQR
from .optimizers.smooth.bfgs import BFGS
from .optimizers.smooth.flow import Flow, heavy_ball_flow
from .optimizers.smooth.gradient import NaturalGradient, ProjectedGradient
from .optimizers.smooth.heavy_ball import HeavyBall
from .optimizers.smooth.hewer import Hewer
from .optimizers.smooth.qrnpo import QRNPO
from .optimizers.smooth.sh2opt import SH2OPT
from .optimizers.smooth.stochastic import StochasticGradient
from .optimizers.sqp.optimizer import SQP
from .search.candidate import Minimum
from .search.verdict import LimitReport
from .systems.dynamic import close_loop
from .systems.files.load import load_plant
from .systems.graphs import neighbours
from .systems.moments.plants import JumpPlant, PeriodicPlant
from .systems.norms.estimation import estimate_hinf_norm
from .systems.norms.exact import h2_norm, hinf_norm, hinf_peak
from .systems.plant import Plant
from .systems.statespace import StateSpace
from .systems.weights import LowRank

if TYPE_CHECKING:
    from . import blocks, goals, plot  # noqa: F401
    from .tuning.blocks.parameters import Parameter
    from .tuning.diagram.diagram import Diagram
    from .tuning.elements.delays import delayed
    from .tuning.elements.measured import FrequencyResponse
    from .tuning.elements.uncertain import Uncertain, UncertainDynamics
    from .tuning.pid.entry import tune_pid
    from .tuning.result import Tuning
    from .tuning.tune import tune

__version__ = "0.1.0"

#: The public names that are imported on first use, with their modules. Designing a gain never loads them.
_TUNING = {
    "Diagram": "diagram.diagram",
    "FrequencyResponse": "elements.measured",
    "Parameter": "blocks.parameters",
    "Tuning": "result",
    "Uncertain": "elements.uncertain",
    "UncertainDynamics": "elements.uncertain",
    "delayed": "elements.delays",
    "tune": "tune",
    "tune_pid": "pid.entry",
}

__all__ = [
    "BFGS",
    "QRNPO",
    "SH2OPT",
    "SQP",
    "AcceleratedOLQR",
    "ApproximateMultiFidelity",
    "CertificateLineSearcher",
    "DerivativeCheck",
    "Design",
    "Diagram",
    "Flow",
    "FrequencyResponse",
    "GradientSampling",
    "HeavyBall",
    "Hewer",
    "InfeasibleError",
    "InputError",
    "Interrupted",
    "Iteration",
    "JumpPlant",
    "LimitReport",
    "LogUniform",
    "LowRank",
    "Minimum",
    "ModelFreeDesign",
    "NaturalGradient",
    "NotStabilizingError",
    "Optimizer",
    "Parameter",
    "PeriodicPlant",
    "Plant",
    "ProjectedGradient",
    "RestartedMultiFidelity",
    "Result",
    "StabilizationError",
    "StabilizingGains",
    "StabmanError",
    "StateSpace",
    "Status",
    "StochasticGradient",
    "Structure",
    "Tuning",
    "Uncertain",
    "UncertainDynamics",
    "Uniform",
    "ZerothOrder",
    "abscissa_problem",
    "blocks",
    "check_derivatives",
    "close_loop",
    "custom_problem",
    "delayed",
    "design_h2",
    "design_hinf",
    "design_hinf_model_free",
    "design_kalman",
    "design_lqr",
    "design_lqr_model_free",
    "estimate_hinf_norm",
    "fitted_sampler",
    "goals",
    "h2_norm",
    "h2_problem",
    "heavy_ball_flow",
    "hessian_lipschitz_bound",
    "hinf_norm",
    "hinf_peak",
    "hinf_problem",
    "load_plant",
    "lqr_problem",
    "models",
    "neighbours",
    "optimal_gain",
    "sampled_h2_problem",
    "sampled_loop_problem",
    "show_config",
    "smoothness_bound",
    "solve_lyapunov",
    "sparsity_path",
    "stabilize",
    "tune",
    "tune_pid",
]


def __getattr__(name: str) -> object:
    """Tuning is imported on first use, and so is `stabman.plot`, as it needs matplotlib."""
    if name in ("blocks", "goals", "plot"):
        return importlib.import_module(f".{name}", __name__)
    if name in _TUNING:
        return getattr(importlib.import_module(f".tuning.{_TUNING[name]}", __name__), name)
    raise AttributeError(f"module 'stabman' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
