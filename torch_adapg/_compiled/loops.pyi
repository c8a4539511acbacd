from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy import ndarray
from torch import Tensor

_Numbers: TypeAlias = Sequence[float]
_Entries: TypeAlias = Tensor | float  # A number stands for every entry.
# These are x, ∇f, and the last of both.
_Operands: TypeAlias = tuple[Tensor, Tensor, Tensor, Tensor]
_PlainStep: TypeAlias = tuple[
    Tensor, Tensor, Tensor, Tensor, float, _Numbers
]  # It adds γ and the prox to those.
_Row: TypeAlias = Sequence[Tensor | Memory | None]
_Sample: TypeAlias = Sequence[int | None]

compiler: str
instructions: str
shares_threads: bool

def secant_sums(rows: Sequence[_Operands]) -> list[list[float]]: ...
def scaled_secant_sums(
    point: Tensor, gradient: Tensor, last_point: Tensor, last_gradient: Tensor, scale: _Entries
) -> list[float]: ...
def squared_distance(first: Tensor, second: Tensor) -> float: ...
def squared_norm(point: Tensor) -> float: ...
def plain_step_(rows: Sequence[_PlainStep]) -> None: ...
def shrinkage_step_(
    point: Tensor,
    gradient: Tensor,
    last_point: Tensor,
    last_gradient: Tensor,
    step: float,
    momentum: float,
    prox: _Numbers,
) -> list[float]: ...
def ball_step_(
    point: Tensor,
    gradient: Tensor,
    last_point: Tensor,
    last_gradient: Tensor,
    step: float,
    momentum: float,
    radius: float,
) -> list[float]: ...
def momentum_input(
    out: Tensor,
    point: Tensor,
    gradient: Tensor,
    last_point: Tensor,
    last_gradient: Tensor,
    step: float,
    momentum: float,
) -> None: ...
def store_and_move_(
    point: Tensor,
    gradient: Tensor,
    last_point: Tensor,
    last_gradient: Tensor,
    result: Tensor,
    momentum: float,
) -> list[float]: ...

class Memory:
    def __init__(self, tensor: Tensor) -> None: ...

def check_batch(rows: Sequence[_Row], measures: bool, scale: float) -> list[list[float]]: ...
def minibatch_step_(
    rows: Sequence[_Row], samples: Sequence[_Sample], table: Sequence[_Numbers], prox: _Numbers
) -> list[list[float]]: ...
def minibatch_input(
    out: Tensor, out_steps: Tensor | None, row: _Row, coefficients: _Numbers
) -> None: ...
def take_minibatch_result_(
    row: _Row,
    sample: _Sample,
    coefficients: _Numbers,
    input: Tensor,
    result: Tensor,
    prox_step: _Entries,
) -> list[float]: ...
def forward_backward(
    out: Tensor,
    out_residual: Tensor,
    point: Tensor,
    gradient: Tensor,
    step: _Entries,
    prox: _Numbers,
) -> None: ...
def refined_residual(
    out: Tensor,
    residual: Tensor,
    stepped: Tensor,
    again: Tensor,
    step: _Entries,
    long_step: _Entries,
    roundings: float,
) -> None: ...
def free_entries(out: Tensor, near: Tensor, far: Tensor) -> None: ...
def trial_sums(
    trial: Tensor,
    base: Tensor,
    gradient: Tensor,
    slope: Tensor,
    residual: _Entries,
    step: _Entries,
) -> list[float]: ...
def record_pair_(
    s: Tensor,
    y: Tensor,
    base: Tensor,
    last_gradient: Tensor,
    last_residual: Tensor,
    point: Tensor,
    gradient: Tensor,
    residual: Tensor,
    free: _Entries,
    scale: _Entries,
) -> list[float]: ...
def history_products(
    out: Tensor, history: Tensor, residual: Tensor, free: _Entries, scale: _Entries
) -> None: ...
def write_correction_(
    history: Tensor,
    row: int,
    row_weights: _Numbers,
    residual: Tensor,
    residual_weight: float,
    free: _Entries,
    scale: _Entries,
) -> None: ...
def total_variation(out: Tensor, rows: Tensor, amount: float) -> bool: ...
def isotonic(out: Tensor, rows: Tensor) -> bool: ...
def project_simplex(out: Tensor, rows: Tensor, total: float) -> bool: ...
def project_l1_ball(out: Tensor, rows: Tensor, radius: float) -> bool: ...
def slope(out: Tensor, rows: Tensor, weights: Tensor, step: float) -> bool: ...
def keep_largest(out: Tensor, rows: Tensor, k: int) -> bool: ...
def differences(out: Tensor, point: Tensor, dims: Sequence[int]) -> None: ...
def differences_adjoint(out: Tensor, differences: Tensor, dims: Sequence[int]) -> None: ...
def denoising_dual(
    out: Tensor,
    out_gradient: Tensor,
    dual: Tensor,
    center: Tensor,
    step: float,
    dims: Sequence[int],
) -> float: ...
def sparse_times(
    out: ndarray,
    starts: ndarray,
    rows: ndarray,
    values: ndarray,
    dense: ndarray,
    transposed: bool,
    squared: bool,
    rough: bool,
) -> None:
    """X @ dense, or the same with Xᵀ or with its squared entries. X has sorted, sparse columns."""

class _Fit:
    """It writes the arrays of `point`: coefficients, intercepts, scores and the columns' sizes.

    `data` is one dense matrix, or the offsets, rows and values of sparse columns. `samples` has the
    targets and the weights. Coefficients lie feature by feature, the rest output by output.
    """

    def __init__(
        self,
        data: tuple[ndarray, ...],
        loss: str,
        parameters: _Numbers,
        samples: tuple[ndarray, ndarray],
        point: tuple[ndarray, ndarray, ndarray, ndarray],
        fit_intercept: bool,
        lapack: dict[str, Any],
    ) -> None: ...
    def loss(self) -> float: ...
    def fenchel_young_gap(self, shrink: float) -> float: ...
    def select(
        self, entries: ndarray, counts: ndarray, weights: ndarray, positive: bool
    ) -> None: ...
    def improve(
        self, strengths: _Numbers, gap: float, overhead: float, rough: bool, thorough: bool
    ) -> bool:
        """False if it stopped only because the round's share of the work ran out."""

class LinearFit(_Fit):
    def dual_point(self, out: ndarray) -> None: ...
    def hessian(self, out: ndarray, out_means: ndarray) -> None: ...

class JointFit(_Fit):
    """The targets of the multinomial loss are one class number for each sample."""

    def dual_point(self) -> ndarray:
        """A view with a row for each output, which lasts until the next `improve`."""
