"""Structured LQR, H2 and H-infinity design on the manifold of stabilizing feedback gains."""

from . import models
from .costs.lqr import lqr_problem
from .design.lqr import design_lqr
from .design.result import Design
from .design.stabilization import stabilize
from .errors import InputError, NotStabilizingError, StabilizationError, StabmanError
from .geometry.line_search import CertificateLineSearcher
from .geometry.manifold import StabilizingGains
from .geometry.structure import Structure
from .optimizers.bfgs import BFGS
from .optimizers.gradient import NaturalGradient, ProjectedGradient
from .optimizers.hewer import Hewer
from .optimizers.qrnpo import QRNPO
from .optimizers.result import Interrupted, Iteration, Result, Status
from .systems.plant import Plant
from .systems.statespace import StateSpace

__version__ = "0.1.0"
