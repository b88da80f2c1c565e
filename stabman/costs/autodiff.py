"""What goes wrong when autograd differentiates a user's function, and what to do about it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ..checks import Array
from ..errors import InputError, MalformedFunction, StabmanError
from ..linalg.dense import norm

#: If the gradient is not finite, it is taken at a gain this relative distance away.
ASIDE = 1e-10

#: What autograd lacks, by a word in its message, and how to write it instead.
_REWRITES = {
    "matrix norm": (
        "For the spectral norm of K write anp.linalg.svd(K, compute_uv=False)[0], for its 1-norm "
        "anp.max(anp.sum(anp.abs(K), axis=0)), and for its infinity norm the same with axis=1"
    ),
    "norm": "For a 1-norm write anp.sum(anp.abs(x)), and for an infinity norm anp.max(anp.abs(x))",
    "eigvalsh": "Write anp.linalg.eigh(X)[0]",
    "eigvals": (
        "Write anp.linalg.eig(X)[0], or anp.linalg.eigh(X)[0] if X is symmetric. For the decay of the closed "
        "loop there are margin= and abscissa_problem"
    ),
}


@contextmanager
def explaining(name: str) -> Iterator[None]:
    """A context for differentiating a user's function, which turns autograd's failures into errors with a
    cause.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except StabmanError:
        raise
    except NotImplementedError as error:
        rewrites = (advice for word, advice in _REWRITES.items() if word in str(error))
        advice = next(rewrites, "Write that step with other functions of autograd.numpy")
        cause = str(error).rstrip(".")
        raise MalformedFunction(f"autograd cannot differentiate {name}: {cause}. {advice}") from error
    except (TypeError, ValueError, AttributeError) as error:
        raise MalformedFunction(
            f"autograd cannot follow {name} ({type(error).__name__}: {error}). That happens where it calls "
            "SciPy or plain NumPy on the gain, or assigns into an array. Write it in autograd.numpy, with "
            "stabman.solve_lyapunov for Lyapunov equations"
        ) from error


def finite_gradient(name: str, gradient_at: Callable[[Array], Array], K: Array) -> Array:
    """The gradient at K. Where a kink makes it 0/0, as for a norm at zero, it is taken at a gain beside K."""
    gradient = gradient_at(K)
    if np.isfinite(gradient).all():
        return gradient
    generic = np.cos(np.arange(1.0, K.size + 1) ** 2).reshape(K.shape)
    aside = ASIDE * (norm(K) or 1.0) / math.sqrt(K.size) * generic
    gradient = gradient_at(K + aside)
    if np.isfinite(gradient).all():
        return gradient
    raise InputError(
        f"the gradient of {name} contains NaN or inf at a point where its value is finite; "
        "avoid a square root, a norm or a division at zero"
    )
