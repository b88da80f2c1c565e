"""The types of the public functions' arguments, for annotations of your own."""

from .checks import MatrixLike, Seed
from .costs.sampled.estimator import Sampler
from .geometry.sets import MetricLike
from .geometry.structure import StructureLike
from .optimizers.base import Callback, OptimizerLike
from .optimizers.box import BoundsLike
from .optimizers.constraints import Constraints
from .systems.dynamic import ControllerLike
from .systems.plant import PlantLike, Plants
from .systems.statespace import SystemLike

__all__ = [
    "BoundsLike",
    "Callback",
    "Constraints",
    "ControllerLike",
    "MatrixLike",
    "MetricLike",
    "OptimizerLike",
    "PlantLike",
    "Plants",
    "Sampler",
    "Seed",
    "StructureLike",
    "SystemLike",
]
