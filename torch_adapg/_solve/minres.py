"""MINRES, for a symmetric system in each row. It may be indefinite, or singular and consistent."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._termination.decrement import STORED_ENTRIES
from .vectors import dot, ratio


def minres(
    product: Callable[[Tensor], Tensor],
    target: Tensor,
    enough: Tensor,
    most_steps: int,
    *,
    keeps_orthogonal: bool,
) -> tuple[Tensor, Tensor]:
    """The solution, and the norm of its residual. A row stops once that is `enough`.

    Unless the Lanczos vectors are kept orthogonal, which takes all of them, rounding delays an
    ill-conditioned system far beyond its number of entries.
    """
    zeros = torch.zeros_like(target)
    residual = dot(target, target).sqrt()
    vector = ratio(target, residual)
    previous = zeros
    solution = zeros
    direction = zeros
    last_direction = zeros
    beta = torch.zeros_like(residual)
    sine = beta
    lower = beta
    corner = beta
    cosine = -torch.ones_like(residual)
    room = min(most_steps, target.shape[-1])
    if not keeps_orthogonal or room * target.numel() > STORED_ENTRIES:
        room = 0
    stored = target.new_empty(*target.shape[:-1], room, target.shape[-1])
    for step in range(most_steps):
        is_running = residual > enough
        if not is_running.any():
            break
        image = product(vector).nan_to_num(0.0, 0.0, 0.0) - beta * previous
        alpha = dot(vector, image)
        image = image - alpha * vector
        if step < room:
            stored[..., step, :] = vector
            earlier = stored[..., : step + 1, :]
            image = image - ((earlier @ image[..., None]).mT @ earlier)[..., 0, :]
        beta = dot(image, image).sqrt()

        # Givens rotations keep the QR factorization of the tridiagonal matrix.
        above = cosine * lower + sine * alpha
        diagonal = sine * lower - cosine * alpha
        last_corner = corner
        corner = sine * beta
        lower = -cosine * beta
        pivot = torch.hypot(diagonal, beta)
        cosine = ratio(diagonal, pivot)
        sine = ratio(beta, pivot)
        turned = ratio(vector - last_corner * last_direction - above * direction, pivot)
        last_direction = direction
        direction = turned
        is_running &= pivot > 0
        solution = torch.where(is_running, solution + cosine * residual * direction, solution)
        residual = torch.where(is_running, sine * residual, residual)
        previous = vector
        vector = ratio(image, beta)
    return solution, residual
