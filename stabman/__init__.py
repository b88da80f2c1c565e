"""Structured LQR, H2 and H-infinity design on the manifold of stabilizing feedback gains."""

import importlib
from types import ModuleType

from . import models
from .costs.h2 import h2_problem
from .costs.hinf import hinf_problem
from .costs.lqr import lqr_problem
from .design.h2 import design_h2
from .design.hinf import design_hinf
from .design.lqr import design_lqr
from .design.result import Design
from .design.stabilization import stabilize
from .errors import InputError, NotStabilizingError, StabilizationError, StabmanError
from .geometry.line_search import CertificateLineSearcher
from .geometry.manifold import StabilizingGains
from .geometry.structure import Structure
from .linalg.differentiable import solve_lyapunov
from .optimizers.bfgs import BFGS
from .optimizers.gradient import NaturalGradient, ProjectedGradient
from .optimizers.hewer import Hewer
from .optimizers.qrnpo import QRNPO
from .optimizers.result import Interrupted, Iteration, Result, Status
from .optimizers.sampling import GradientSampling
from .systems.norms import h2_norm, hinf_norm, hinf_peak
from .systems.plant import Plant
from .systems.statespace import StateSpace

__version__ = "0.1.0"

__all__ = [
    "BFGS",
    "QRNPO",
    "CertificateLineSearcher",
    "Design",
    "GradientSampling",
    "Hewer",
    "InputError",
    "Interrupted",
    "Iteration",
    "NaturalGradient",
    "NotStabilizingError",
    "Plant",
    "ProjectedGradient",
    "Result",
    "StabilizationError",
    "StabilizingGains",
    "StabmanError",
    "StateSpace",
    "Status",
    "Structure",
    "design_h2",
    "design_hinf",
    "design_lqr",
    "h2_norm",
    "h2_problem",
    "hinf_norm",
    "hinf_peak",
    "hinf_problem",
    "lqr_problem",
    "models",
    "solve_lyapunov",
    "stabilize",
]


def __getattr__(name: str) -> ModuleType:
    """`stabman.plot` is imported on first use, as it needs matplotlib."""
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module 'stabman' has no attribute {name!r}")
