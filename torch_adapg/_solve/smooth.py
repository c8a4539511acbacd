"""The user's f, with checks of what it returns."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .arguments import Form


class Smooth:
    """f as a function of a list of tensors. In a batch, it returns a value for each problem."""

    def __init__(
        self,
        f: Callable[[Any], Tensor],
        form: Form,
        starts: Sequence[Tensor],
        problems: int | None,
        *,
        uses_all: bool,
    ) -> None:
        self.f = f
        self.form = form
        self.starts = [start.detach().clone() for start in starts]
        self.problems = problems
        self.uses_all = uses_all
        self.is_on_edge = torch.tensor(False)
        self.is_nudged: Tensor | None = None

    def __call__(self, tensors: Sequence[Tensor]) -> Tensor:
        if self.is_nudged is not None:
            tensors = [x + self._nudge(x.detach(), x0) for x, x0 in zip(tensors, self.starts)]
        return self._checked(self.f(self.form.build(tensors)))

    def check_use(self, gradients: Sequence[Tensor | None]) -> None:
        unused = [name for name, gradient in zip(self.form.names, gradients) if gradient is None]
        if len(unused) == len(gradients) or (unused and self.uses_all):
            raise ValueError(
                f"f has no gradient with respect to {unused[0]}: it does not use it. "
                "Compute f from its argument in torch operations, or leave that tensor out."
            )

    def note_edges(self, value: Tensor, gradients: Sequence[Tensor | None]) -> None:
        """Note where f is finite and its gradient NaN, as that of xlogy(0, x) is at x = 0."""
        sums = [g.reshape(*value.shape, -1).sum(-1) for g in gradients if g is not None]
        is_nan = torch.stack([each.isnan().to(value.device) for each in sums]).any(0)
        self.is_on_edge = (is_nan & value.isfinite()) | self.is_on_edge

    def starts_to_nudge(self) -> bool:
        """Whether an edge has been noted for a problem that had none. This reads the device.

        From then on f is evaluated a rounding nearer to the start, which gives the limit from
        inside. An optimum on that edge could not be reached otherwise.
        """
        is_new = self.is_on_edge if self.is_nudged is None else self.is_on_edge & ~self.is_nudged
        if not is_new.any():
            return False
        self.is_nudged = self.is_on_edge
        return True

    def _nudge(self, x: Tensor, start: Tensor) -> Tensor:
        assert self.is_nudged is not None
        limits = torch.finfo(x.dtype)
        length = limits.eps * x.abs() + limits.tiny**0.25
        rows = self.is_nudged.reshape(*self.is_nudged.shape, *[1] * (x.ndim - self.is_nudged.ndim))
        return (start - x).sgn() * length * rows.to(x.device)

    def _checked(self, value: Any) -> Tensor:
        if not isinstance(value, Tensor):
            raise TypeError(f"f must return a tensor, so that it has a gradient, got {value!r}")
        shape = tuple(value.shape)
        if self.problems is None and value.numel() != 1:
            raise ValueError(
                f"f must return a scalar, got shape {shape}: sum it, or pass batched=True if each "
                "row of x is a problem of its own"
            )
        if self.problems is not None and not (shape[:1] == (self.problems,) == (value.numel(),)):
            raise ValueError(
                f"with batched=True, f must return one value for each of the {self.problems} "
                f"problems, got shape {shape}: sum over the other dimensions only"
            )
        if value.is_complex():
            raise TypeError(f"f must return a real scalar, got {value.dtype}: take .abs() or .real")
        if not value.requires_grad:
            raise ValueError(
                "f has no gradient: its value must come from x by torch operations, with no "
                "detach(), item() or NumPy on the way"
            )
        return value.reshape(() if self.problems is None else -1)
