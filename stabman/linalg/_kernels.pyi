from collections.abc import Callable

from ..checks import Array

MAX_STATES: int

class Schur:
    discrete: bool
    stable: bool
    failed: bool
    margin: float
    def __init__(self, F: Array, discrete: bool) -> None: ...
    @property
    def eigenvalues(self) -> Array: ...
    def solve(self, X: Array, transpose: bool, symmetric: bool = False) -> Array: ...

class Slope:
    gradient: Array
    def __init__(
        self,
        form: Schur,
        F: Array,
        B: Array,
        C: Array,
        Y: Array,
        weight: Array,
        cross: Array,
        R: Array,
        coupling: Array | None,
        noise: Array,
        free: Array,
        damping: float,
    ) -> None: ...
    def __call__(self, g: Array) -> Array: ...

class Transfer:
    direct: bool
    def __init__(self, form: Schur, B: Array, C: Array, D: Array) -> None: ...
    def matrices(self, frequencies: Array) -> Array: ...

def recalled(
    S: Array,
    Y: Array,
    inverse: Array,
    curvatures: Array,
    scale: float,
    g: Array,
    precondition: Callable[[Array], Array],
) -> Array: ...
def half_spectrum(H: Array) -> Array | None: ...
def top_triplets(G: Array) -> tuple[Array, Array, Array]: ...
def local_peaks(G: Transfer, share: float, confirm: bool) -> tuple[Array, Array, Array] | None: ...
def singular_pieces(
    G: Array, L: Array, R: Array, guide: Array, old: Array | None
) -> tuple[Array, Array, Array]: ...
def followed_lengths(G: Array, old: Array) -> Array: ...
def worst_scalars(N: Array, starts: Array, tolerance: float, sweeps: int) -> Array: ...

INSTRUCTION_SETS: tuple[str, ...]

def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...
def factor_blocks(blocks: Array, least: float) -> None: ...
def solve_blocks(factors: Array, X: Array) -> None: ...
def add_product(
    starts: Array, indices: Array, data: Array, X: Array, base: Array | None, out: Array
) -> None: ...
def quadratic_forms(starts: Array, indices: Array, data: Array, X: Array) -> Array: ...
def sweep(
    starts: Array,
    indices: Array,
    data: Array,
    scales: Array,
    sources: Array,
    targets: Array,
    B: Array,
    X: Array,
) -> None: ...
def add_inner_products(left: Array, right: Array, U: Array, V: Array, weight: float, out: Array) -> None: ...
def relax(
    starts: Array,
    indices: Array,
    data: Array,
    scales: Array,
    B: Array,
    X: Array,
    tolerance: float,
    most_sweeps: int,
) -> bool: ...
