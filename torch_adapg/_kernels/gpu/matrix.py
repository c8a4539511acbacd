"""Passes over a dense matrix of any floating dtype, with results as exact as float64 gives."""

import math

import torch
from torch import Tensor

from ... import _compiled as compiled
from .availability import can_launch, is_installed, passes
from .launcher import on_device_of

FEWEST_ENTRIES = 2**24  # On fewer, compiling a kernel takes longer than all that it would save.
WARP_ENTRIES = 1024  # A warp holds so many entries of a tile in its registers.
MOST_WARPS = 8
WIDEST = WARP_ENTRIES * MOST_WARPS  # `logistic_pass` needs whole rows in a tile.
WARPS_IN_ALL = 8192  # So many fill a large GPU. A fixed count keeps the order of the sums fixed.
LONGEST_RUN = 8  # So many entries of half precision make the widest load.


def takes(matrix: Tensor) -> bool:
    """The matrix must be contiguous, or its transpose must."""
    is_worth_it = matrix.numel() >= FEWEST_ENTRIES or compiled.is_required()
    if not (is_worth_it and can_launch(matrix) and is_installed()):
        return False
    return passes(_product_trial, matrix.device, matrix.dtype)


def takes_logistic(matrix: Tensor) -> bool:
    width = matrix.shape[1]
    fits = matrix.is_contiguous() and width <= WIDEST and takes(matrix)
    return fits and passes(_logistic_trial, matrix.device, matrix.dtype, width)


def times_vector(
    matrix: Tensor,
    vector: Tensor,
    *,
    row_centres: Tensor | None = None,
    column_centres: Tensor | None = None,
) -> Tensor:
    """matrix @ vector. With centres, an entry counts by its squared distance from its centre."""
    from . import matrix_kernels

    height, width = matrix.shape
    by_rows = matrix.is_contiguous()
    lines, length = (height, width) if by_rows else (width, height)
    rows, columns, warps = product_tile(by_rows)
    run = math.gcd(length, LONGEST_RUN)
    tiles = math.ceil(height / rows)
    splits = min(math.ceil(WARPS_IN_ALL / warps / tiles), math.ceil(width / columns))
    partial = vector.new_empty(splits, height)
    vectors = [v if v is None else v.contiguous() for v in (vector, row_centres, column_centres)]
    with on_device_of(matrix):
        matrix_kernels.matrix_times_vector[(tiles, splits)](
            matrix,
            *vectors,
            partial,
            lines,
            length // run,
            RUN=run,
            BY_ROWS=by_rows,
            ROWS=rows,
            COLUMNS=columns,
            num_warps=warps,
        )
    return partial.sum(0) if splits > 1 else partial[0]


def logistic_pass_(
    matrix: Tensor, move: Tensor, *, scores: Tensor, targets: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Adds matrix @ move[:-1] + move[-1] to the scores, and evaluates the logistic loss there.

    Returns the weighted loss, its derivative in each score, and its gradient, shaped as the move.
    All vectors are contiguous, and the targets are ±1.
    """
    from . import matrix_kernels

    height, width = matrix.shape
    rows, columns, warps = logistic_tile(width)
    run = math.gcd(width, LONGEST_RUN)
    programs = min(WARPS_IN_ALL // warps, math.ceil(height / rows))
    partial = move.new_empty(programs, width + 2)
    slopes = torch.empty_like(scores)
    with on_device_of(matrix):
        matrix_kernels.logistic_pass[(programs,)](
            matrix,
            move,
            targets,
            weights,
            scores,
            slopes,
            partial,
            height,
            width // run,
            RUN=run,
            ROWS=rows,
            COLUMNS=columns,
            num_warps=warps,
        )
    sums = partial.sum(0)
    return sums[-1], slopes, sums[:-1].view_as(move)


def product_tile(by_rows: bool) -> tuple[int, int, int]:
    """The rows and the columns of a tile, and the warps that hold it. It is long along memory."""
    return (16, 128, 4) if by_rows else (128, 16, 4)


def logistic_tile(width: int) -> tuple[int, int, int]:
    """As `product_tile`, for a tile of whole rows."""
    columns = 1 << (width - 1).bit_length()
    return min(max(WARP_ENTRIES // columns, 1), 32), columns, max(columns // WARP_ENTRIES, 1)


def _product_trial(with_triton: bool, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    draws = _draws(200, 200, device)
    matrix = draws.to(dtype)
    vector = draws[0]
    if with_triton:
        return [times_vector(each, vector) for each in (matrix, matrix.T)]
    return [each.double() @ vector for each in (matrix, matrix.T)]


def _logistic_trial(
    with_triton: bool, device: torch.device, dtype: torch.dtype, width: int
) -> list[Tensor]:
    """The width sets the tile, so this tries the very kernel that the data will get."""
    matrix = _draws(70, width, device).to(dtype)
    move = _draws(width + 1, 1, device)[:, 0] / width**0.5
    scores, signs, sizes = _draws(3, 70, device)
    targets = signs.sign()
    weights = sizes.abs()
    if with_triton:
        found = logistic_pass_(matrix, move, scores=scores, targets=targets, weights=weights)
        return [scores, *found]
    columns = torch.nn.functional.pad(matrix.double(), (0, 1), value=1.0)
    scores += columns @ move
    slopes = -weights * targets * torch.sigmoid(-targets * scores)
    loss = -weights @ torch.nn.functional.logsigmoid(targets * scores)
    return [scores, loss, slopes, slopes @ columns]


def _draws(rows: int, columns: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(rows, columns, generator=generator, device="cpu", dtype=torch.float64)
    return draws.to(device)
