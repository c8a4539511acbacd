"""Penalties on the Euclidean norms of groups of entries."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._validation import Dims, Scalar, nonnegative, resolved_dims, scalar
from ._arithmetic import by_entry, differentiated, readable, soft_threshold
from ._base import Operator
from ._forms import Form, balls
from ._norms import compiled_norm, root, shrink_factor, slice_norms, unit_of

Groups = str | Tensor | Sequence[int] | Sequence[Sequence[int]] | None
KEPT_DIMENSION = {"rows": 0, "filters": 0, "columns": 1, "channels": 1}
NEWTON_STEPS = 30  # Steps that differ by twenty decades within a group take about ten.


class GroupLasso(Operator):
    """g(x) = Σ_G weight_G·‖x_G‖₂ over disjoint groups G. Sets whole groups to zero.

    Args:
        weight: A number, or a tensor with one entry for each group.
        dim: The dimensions that one group spans: `dim=1` groups each row of a matrix. With index
            groups, the one dimension that they index (the last by default); others are batches.
        groups: `"rows"` or `"filters"` (one group for each index of dimension 0; the default),
            `"columns"` or `"channels"` (dimension 1), an integer label for each index, or lists
            of indices. An index with the label −1, or in no list, is not penalized.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> g = prox.GroupLasso(2.5, groups="rows")
        >>> g.prox(torch.tensor([[3.0, 4.0], [1.0, 1.0]]), step=1.0)
        tensor([[1.5000, 2.0000],
                [0.0000, 0.0000]])
    """

    _homogeneous = True

    def __init__(self, weight: Scalar = 1.0, dim: Dims = None, *, groups: Groups = None) -> None:
        self.weight = nonnegative("weight", weight)
        self.dim = dim
        self.groups: str | Tensor | None
        if groups is None:
            self.groups = "rows" if dim is None else None
        elif isinstance(groups, str):
            if groups not in KEPT_DIMENSION or dim is not None:
                raise ValueError(
                    f"groups must be one of {list(KEPT_DIMENSION)} with no dim, "
                    f"got groups={groups!r}, dim={dim}"
                )
            self.groups = groups
        else:
            if isinstance(dim, Sequence):
                raise ValueError(f"index groups run along one dimension, got dim={dim}")
            self.groups, self._may_pad = group_labels(groups)
            self._count = int(self.groups.max()) + 1
            self._axis = -1 if dim is None else dim

    def _dims(self, x: Tensor) -> tuple[int, ...]:
        if self.groups is None:
            return resolved_dims(self.dim, x.ndim)
        kept = KEPT_DIMENSION[str(self.groups)]
        if kept and x.ndim < 2:
            raise ValueError(f"groups={self.groups!r} needs two dimensions, got {tuple(x.shape)}")
        return tuple(d for d in range(x.ndim) if d != kept)

    def _slots(self, x: Tensor) -> Tensor:
        """The group of each index, counted from 1; slot 0 takes the unpenalized ones."""
        labels = self._like("groups", x)
        size = x.shape[resolved_dims(self._axis, x.ndim)[0]]
        if len(labels) > size or (len(labels) < size and not self._may_pad):
            raise ValueError(f"groups cover {len(labels)} indices, but the dimension has {size}")
        return torch.nn.functional.pad(labels + 1, (0, size - len(labels)))

    def _sums(self, x: Tensor) -> Tensor:
        """The sum over each group; for index groups, along the last dimension."""
        if not isinstance(self.groups, Tensor):
            dims = self._dims(x)
            return x.sum(dims, keepdim=True) if dims else x
        rows = x.movedim(self._axis, -1)
        totals = rows.new_zeros(*rows.shape[:-1], self._count + 1)
        return totals.index_add(-1, self._slots(x), rows)

    def _largest(self, sizes: Tensor) -> Tensor:
        """The largest of each group's non-negative entries, laid out as `_sums` are."""
        if not isinstance(self.groups, Tensor):
            dims = self._dims(sizes)
            return sizes.amax(dims, keepdim=True) if dims else sizes
        rows = sizes.detach().movedim(self._axis, -1)
        largest = rows.new_zeros(*rows.shape[:-1], self._count + 1)
        return largest.scatter_reduce(-1, self._slots(sizes).expand(rows.shape), rows, "amax")

    def _spread(self, per_group: Tensor, x: Tensor) -> Tensor:
        if not isinstance(self.groups, Tensor):
            return per_group
        return per_group.index_select(-1, self._slots(x)).movedim(-1, self._axis)

    def _norms_and_weights(self, x: Tensor) -> tuple[Tensor, Scalar]:
        weight = self._like("weight", x)
        indexed = isinstance(self.groups, Tensor)
        if indexed:
            sizes = x.abs()
            unit = unit_of(self._largest(sizes))
            norms = unit * root(self._sums((sizes / self._spread(unit, x)).square()))
        else:
            norms = slice_norms(x, self._dims(x))
        count = self._count if indexed else norms.numel()
        is_by_group = isinstance(weight, Tensor) and weight.ndim > 0
        if is_by_group and weight.numel() != count:
            raise ValueError(f"weight has shape {tuple(weight.shape)}, for {count} groups")
        if indexed:
            weight = weight.flatten() if is_by_group else weight
            return norms, torch.nn.functional.pad(weight * norms.new_ones(count), (1, 0))
        return norms, weight.reshape(norms.shape) if is_by_group else weight

    def compute_value(self, x: Tensor) -> Tensor:
        norms, weight = self._norms_and_weights(x)
        return (weight * norms).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        numbers = not (isinstance(step, Tensor) or isinstance(self.weight, Tensor))
        is_one_norm = self.groups is None and self.dim is None
        size = compiled_norm(x) if numbers and is_one_norm else None
        if size:
            return x * max(1 - step * self.weight / size, 0.0)
        norms, weight = self._norms_and_weights(x)
        if by_entry(step):
            pull = step * self._spread(weight * torch.ones_like(norms), x)
            norm = self._secular_root(x.abs(), pull)  # The norm of the result.
            return x * torch.where(pull > 0, norm / (norm + pull.where(pull > 0, 1.0)), 1.0)
        threshold = step * weight
        factor = 1 - shrink_factor(norms, threshold)
        if differentiated(x):  # An unpenalized group passes its gradient on at zero too.
            factor = factor.masked_fill(threshold + norms == 0, 1)
        return x * self._spread(factor, x)

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        norms, weight = self._norms_and_weights(y)
        if by_entry(step):
            radius = self._spread(weight * torch.ones_like(norms), y)
            multiplier = self._secular_root(y.abs() / step, radius / step)
            y = y * (radius / (radius.where(radius > 0, 1.0) + multiplier * step))
            # What rounding left outside is cut off, which is no part of the derivative.
            norms, _ = self._norms_and_weights(y)
            return y * self._spread(shrink_factor(norms, weight).detach(), y)
        return y * self._spread(shrink_factor(norms, weight), y)

    def _conjugate_form(self) -> Form:
        return balls(self.weight) if self.groups is None and self.dim == 0 else None

    def _secular_root(self, sizes: Tensor, offsets: Tensor) -> Tensor:
        """For each entry, the least ρ ≥ 0 at which its group has ‖sizes / (ρ + offsets)‖ ≤ 1.

        One over that norm is concave in ρ, so Newton's method rises to the root from below.
        """
        limits = torch.finfo(sizes.dtype)

        def excess_and_gain(rho: Tensor) -> tuple[Tensor, Tensor]:
            denominators = (self._spread(rho, sizes) + offsets).clamp(min=limits.tiny)
            squared = (sizes / denominators).square()
            total = self._sums(squared)
            slope = self._sums(squared / denominators)
            return root(total) - 1, total.detach() / slope.detach().clamp(min=limits.tiny)

        with torch.no_grad():
            rho = self._largest((sizes - offsets).relu())  # From here on, no ratio exceeds 1.
            for _ in range(NEWTON_STEPS):
                excess, gain = excess_and_gain(rho)
                rho = rho + excess.relu() * gain
                if readable(excess) and excess.amax() <= 4 * limits.eps:
                    break
        if differentiated(sizes, offsets):  # At the root, one more step has the root's derivative.
            excess, gain = excess_and_gain(rho)
            rho = rho + (excess - excess.detach()) * gain * (rho > 0)
        return self._spread(rho, sizes)

    def _takes_entry_steps(self) -> bool:
        return True

    def _can_batch(self, x: Tensor) -> bool:
        if isinstance(self.weight, Tensor) or isinstance(self.groups, Tensor):
            return False
        self._dims(x)  # Raise now if the groups do not fit.
        return True


class L2(GroupLasso):
    """g(x) = weight·‖x‖₂, not squared. Sets a whole tensor to zero.

    Args:
        weight: A number, or a tensor with one entry for each batch.
        dim: The dimensions that one norm spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.L2(2.5).prox(torch.tensor([3.0, 4.0]), step=1.0)
        tensor([1.5000, 2.0000])
    """

    def __init__(self, weight: Scalar = 1.0, dim: Dims = None) -> None:
        super().__init__(weight, dim)
        self.groups = None


class SparseGroupLasso(Operator):
    """g(x) = Σ l1ᵢ·|xᵢ| + Σ_G weight_G·‖x_G‖₂. Sets groups to zero, and entries within the rest.

    Args:
        l1: The weight of the L1 term: a number, or a tensor that broadcasts to x.
        weight: A number, or a tensor with one entry for each group.
        dim: The dimensions that one group spans, as in `GroupLasso`.
        groups: Rows, columns, labels or lists of indices, as in `GroupLasso`.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> g = prox.SparseGroupLasso(l1=1.0, weight=1.5, groups=[0, 0, 1, 1])
        >>> g.prox(torch.tensor([4.0, 0.5, 2.0, 2.0]), step=1.0)
        tensor([1.5000, 0.0000, 0.0000, 0.0000])
    """

    _homogeneous = True

    def __init__(
        self, l1: Scalar = 1.0, weight: Scalar = 1.0, dim: Dims = None, *, groups: Groups = None
    ) -> None:
        self.l1 = nonnegative("l1", l1)
        self.group_lasso = GroupLasso(weight, dim, groups=groups)

    def compute_value(self, x: Tensor) -> Tensor:
        return (self._broadcast("l1", x) * x.abs()).sum() + self.group_lasso.compute_value(x)

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        shrunk = soft_threshold(x, step * self._broadcast("l1", x))
        return self.group_lasso.compute_prox(shrunk, step)

    def _takes_entry_steps(self) -> bool:
        return True

    def _can_batch(self, x: Tensor) -> bool:
        return not isinstance(self.l1, Tensor) and self.group_lasso._can_batch(x)


class CubedL2(Operator):
    """g(x) = ⅓·weight·‖x‖₂³, as in the cubic regularization of Newton's method.

    Args:
        weight: The weight of the penalty, a number.
        dim: The dimensions that one norm spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.CubedL2(0.4).prox(torch.tensor([3.0, 4.0]), step=1.0)
        tensor([1.5000, 2.0000])
    """

    def __init__(self, weight: float = 1.0, dim: Dims = None) -> None:
        self.weight = scalar("weight", weight)
        self.dim = dim

    def compute_value(self, x: Tensor) -> Tensor:
        return self.weight / 3 * slice_norms(x, resolved_dims(self.dim, x.ndim)).pow(3).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        norms = slice_norms(x, resolved_dims(self.dim, x.ndim))
        return x * (2 / (1 + (1 + 4 * step * self.weight * norms).sqrt()))


def group_labels(groups: Any) -> tuple[Tensor, bool]:
    """A label for each index, and whether they came from lists, which may stop early."""
    if len(groups) == 0:
        raise ValueError("groups must not be empty")
    if torch.as_tensor(groups[0]).ndim == 0:
        labels = torch.as_tensor(groups).cpu()
        if labels.is_floating_point() or labels.min() < -1:
            raise ValueError(f"groups must be integer labels from -1 up, got {labels}")
        return labels.long(), False
    members = [torch.as_tensor(group).cpu() for group in groups]
    indices = torch.cat(members)
    if indices.is_floating_point() or indices.min() < 0:
        raise ValueError(f"groups must be non-empty lists of indices from 0 up, got {groups}")
    uses = indices.bincount()
    if uses.max() > 1:
        raise ValueError(
            f"groups overlap at index {int(uses.argmax())}. Overlapping groups have no cheap "
            f"prox: use solve or AdaAMA, with an operator that copies the shared entries."
        )
    sizes = torch.tensor([len(member) for member in members])
    labels = torch.repeat_interleave(sizes)
    return torch.full_like(uses, -1).index_put((indices.long(),), labels), True
