"""Rules that make new operators from old. `g` is anything that `prox=` accepts."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._validation import Scalar, checked, count, finite, nonnegative, positive, scalar
from ._arithmetic import by_entry, negligible, split
from ._base import Operator
from ._foreign import as_operator
from ._forms import Form, Shrinkage, shrinkage, sum_of
from ._norms import squares


class _Derived(Operator):
    """An operator built on one other, whose traits it takes over."""

    def __init__(self, g: Any) -> None:
        self.g = as_operator(g)
        if isinstance(self.g, Joint):
            raise TypeError(f"Joint must be the outermost rule, got it in {type(self).__name__}")
        self.convex = self.g.convex
        self.elementwise = self.g.elementwise

    def _require_convex(self) -> None:
        if not self.convex:
            raise ValueError(f"{type(self).__name__} needs a convex g, got {self.g!r}")

    def _value_near(self, point: Tensor, x: Tensor) -> Tensor:
        """g(point), forgiving the rounding of the map that made `point` from x."""
        value = self.g(point)
        nearest = self.g._unchecked_prox(point, torch.finfo(x.dtype).tiny)
        forgiven = value.isinf() & negligible(nearest - point, x.abs() + point.abs())
        return torch.where(forgiven, self.g(nearest), value)


def _term_takes_entry_steps(self: Any) -> bool:
    """`_takes_entry_steps` for the rules whose formula holds in any diagonal metric."""
    return self.g._takes_entry_steps()


class Scaled(_Derived):
    """outer·g(inner·x). `outer * g` is short for it.

    Args:
        g: An operator, or a function `(x, step) -> Tensor`.
        outer: A positive number.
        inner: A nonzero number.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Scaled(prox.L1(), outer=2.0).prox(torch.tensor([3.0, 1.0]), step=1.0)
        tensor([1., 0.])
    """

    def __init__(self, g: Any, outer: float = 1.0, inner: float = 1.0) -> None:
        super().__init__(g)
        self.outer = scalar("outer", outer, positive)
        self.inner = scalar("inner", checked("inner", inner, "nonzero", lambda v: v != 0), finite)

    _takes_entry_steps = _term_takes_entry_steps

    def compute_value(self, x: Tensor) -> Tensor:
        return self.outer * (self.g(x) if self.inner == 1 else self._value_near(self.inner * x, x))

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        step = step * self.outer * self.inner**2
        return self.g._unchecked_prox(self.inner * x, step) / self.inner

    def _can_batch(self, x: Tensor) -> bool:
        return self.g._can_batch(x)

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return self.outer * self.g.compute_conjugate_value(y / (self.outer * self.inner))

    def _form(self) -> Form:
        form = self.g._form()
        if self.inner != 1 or not isinstance(form, Shrinkage):
            return None
        return shrinkage(self.outer * form.l1, self.outer * form.l2, form.lower, form.upper)


class Translated(_Derived):
    """g(x − center). With `L1`, entries stay exactly at the center unless they gain enough.

    Args:
        g: An operator, or a function `(x, step) -> Tensor`.
        center: A number, or a tensor that broadcasts to x.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Translated(prox.L1(), center=5.0).prox(torch.tensor([5.5, 8.0]), step=1.0)
        tensor([5., 7.])
    """

    def __init__(self, g: Any, center: Scalar) -> None:
        super().__init__(g)
        self.center = finite("center", center)

    _takes_entry_steps = _term_takes_entry_steps

    def compute_value(self, x: Tensor) -> Tensor:
        return self._value_near(x - self._broadcast("center", x), x)

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        center = self._broadcast("center", x)
        return self.g._unchecked_prox(x - center, step) + center

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        """Moreau's identity would lose a small result in the rounding of a large center."""
        return self.g._conjugate_prox(y - step * self._broadcast("center", y), step)

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        center = self._broadcast("center", y)
        return self.g.compute_conjugate_value(y) + (y.conj() * center).real.sum()


class PlusLinear(_Derived):
    """g(x) + ⟨slope, x⟩.

    Args:
        g: An operator, or a function `(x, step) -> Tensor`.
        slope: A number, or a tensor that broadcasts to x.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.PlusLinear(prox.NonNegative(), slope=1.0).prox(torch.tensor([3.0, 0.5]), step=1.0)
        tensor([2., 0.])
    """

    def __init__(self, g: Any, slope: Scalar) -> None:
        super().__init__(g)
        self.slope = finite("slope", slope)

    _takes_entry_steps = _term_takes_entry_steps

    def compute_value(self, x: Tensor) -> Tensor:
        return self.g(x) + (x.conj() * self._broadcast("slope", x)).real.sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        return self.g._unchecked_prox(x - step * self._broadcast("slope", x), step)


class PlusQuadratic(_Derived):
    """g(x) + ½·weight·‖x − center‖².

    Args:
        g: An operator, or a function `(x, step) -> Tensor`.
        weight: A number. If g is elementwise, it may be a tensor that broadcasts to x.
        center: A number, or a tensor that broadcasts to x.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> g = prox.PlusQuadratic(prox.NonNegative(), weight=1.0)
        >>> g.prox(torch.tensor([4.0, -1.0]), step=1.0)
        tensor([2., 0.])
    """

    def __init__(self, g: Any, weight: Scalar = 1.0, center: Scalar = 0.0) -> None:
        super().__init__(g)
        self.weight = (nonnegative if self.elementwise else scalar)("weight", weight)
        self.center = finite("center", center)

    _takes_entry_steps = _term_takes_entry_steps

    def compute_value(self, x: Tensor) -> Tensor:
        distance = squares(x - self._broadcast("center", x))
        return self.g(x) + (self._broadcast("weight", x) * distance).sum() / 2

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        pull = step * self._broadcast("weight", x)
        point = (x + pull * self._broadcast("center", x)) / (1 + pull)
        return self.g._unchecked_prox(point, step / (1 + pull))

    def _form(self) -> Form:
        if isinstance(self.center, Tensor) or self.center:
            return None
        return sum_of(self.g._form(), shrinkage(l2=self.weight))


class Conjugate(_Derived):
    """g*(x) = sup_p ⟨x, p⟩ − g(p), for a convex g.

    The prox always works. The value is known for norms, cones, balls, boxes, the simplex,
    `SquaredL2` and `ElasticNet`, scaled or translated; for others it raises `NotImplementedError`.

    Args:
        g: A convex operator.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Conjugate(prox.L1(2.0)).prox(torch.tensor([3.0, -1.0]), step=1.0)
        tensor([ 2., -1.])
    """

    def __init__(self, g: Any) -> None:
        super().__init__(g)
        self._require_convex()

    _takes_entry_steps = _term_takes_entry_steps

    def compute_value(self, x: Tensor) -> Tensor:
        return self.g.compute_conjugate_value(x)

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        self.g._check_input(x)
        if not isinstance(step, Tensor) and step == 0:
            step = torch.finfo(x.dtype).tiny ** 0.25  # Moreau's identity divides by it.
        return self.g._conjugate_prox(x, step)

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return self.g(y)

    def _form(self) -> Form:
        return self.g._conjugate_form()


class MoreauEnvelope(_Derived):
    """min_p g(p) + ‖p − x‖² / (2·smoothing): a smooth lower bound on a convex g.

    Args:
        g: A convex operator.
        smoothing: A positive number. The smaller it is, the closer the envelope is to g.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.MoreauEnvelope(prox.L1(), smoothing=1.0)(torch.tensor([3.0]))
        tensor(2.5000)
    """

    def __init__(self, g: Any, smoothing: float = 1.0) -> None:
        super().__init__(g)
        self._require_convex()
        self.smoothing = scalar("smoothing", smoothing, positive)

    _takes_entry_steps = _term_takes_entry_steps

    def compute_value(self, x: Tensor) -> Tensor:
        nearest = self.g._unchecked_prox(x, self.smoothing)
        return self.g(nearest) + squares(nearest - x).sum() / (2 * self.smoothing)

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        total = step + self.smoothing
        return x + step / total * (self.g._unchecked_prox(x, total) - x)


class OrthogonalComposition(_Derived):
    """g(matrix @ x) along the last dimension of x: a penalty in another basis.

    Args:
        g: An operator, or a function `(x, step) -> Tensor`.
        matrix: A matrix with orthonormal rows.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> g = prox.OrthogonalComposition(prox.L1(2.5), torch.tensor([[0.6, 0.8]]))
        >>> g.prox(torch.tensor([3.0, 4.0]), step=1.0)
        tensor([1.5000, 2.0000])
    """

    def __init__(self, g: Any, matrix: Tensor) -> None:
        super().__init__(g)
        self.elementwise = False
        rows = finite("matrix", matrix)
        if not isinstance(rows, Tensor) or rows.ndim != 2:
            raise ValueError(f"matrix must have two dimensions, got {matrix}")
        identity = torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
        error = rows @ rows.mH - identity
        if not negligible(error, identity):
            raise ValueError(
                f"matrix must have orthonormal rows, but misses by {error.abs().max():.3g}. "
                f"For any other matrix, use solve with terms=[(g, matrix)], or AdaAMA."
            )
        self.matrix = rows

    def _matrix(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != self.matrix.shape[1:]:
            raise ValueError(f"matrix has shape {tuple(self.matrix.shape)}, x {tuple(x.shape)}")
        if self.matrix.is_complex() and not x.is_complex():
            raise TypeError(f"a complex matrix needs complex input, got {x.dtype}")
        return self._like("matrix", x).to(x.dtype)

    def compute_value(self, x: Tensor) -> Tensor:
        image = x @ self._matrix(x).T
        return self._value_near(image, x.abs().amax().expand(image.shape))

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        matrix = self._matrix(x)
        image = x @ matrix.T
        moved = self.g._unchecked_prox(image, step)
        if matrix.shape[0] == matrix.shape[1]:
            return moved @ matrix.conj()
        return x + (moved - image) @ matrix.conj()


class SeparableSum(Operator):
    """Σⱼ gⱼ(xⱼ), where the xⱼ are consecutive slices of x.

    Args:
        terms: The gⱼ. `None` leaves a slice free.
        sizes: The length of each slice.
        dim: The dimension that is sliced.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> g = prox.SeparableSum([prox.L1(), None], sizes=[2, 1])
        >>> g.prox(torch.tensor([3.0, 0.5, 0.5]), step=1.0)
        tensor([2.0000, 0.0000, 0.5000])
    """

    def __init__(self, terms: Sequence[Any], sizes: Sequence[int], dim: int = 0) -> None:
        if len(terms) != len(sizes):
            raise ValueError(f"sizes must have one entry for each of {len(terms)} terms: {sizes}")
        self.terms = [as_operator(term) for term in terms]
        self.sizes = [count("sizes", size) for size in sizes]
        self.dim = dim
        self.convex = all(term.convex for term in self.terms)

    def _parts(self, x: Tensor) -> list[tuple[Operator, Tensor]]:
        if x.shape[self.dim] != sum(self.sizes):
            raise ValueError(f"sizes {self.sizes} do not add up to the length {x.shape[self.dim]}")
        return list(zip(self.terms, split(x, self.sizes, self.dim)))

    def compute_value(self, x: Tensor) -> Tensor:
        return torch.stack([g(part) for g, part in self._parts(x)]).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        parts = self._parts(x)
        steps = split(step, self.sizes, self.dim) if by_entry(step) else [step] * len(parts)
        return torch.cat([g._unchecked_prox(p, s) for (g, p), s in zip(parts, steps)], self.dim)

    def _takes_entry_steps(self) -> bool:
        return all(term._takes_entry_steps() for term in self.terms)


class Joint(_Derived):
    """g of all the tensors of a parameter group, flattened and joined into one vector.

    `Joint(TopK(1000))` keeps 1,000 weights in the whole group, and not in each tensor.

    Args:
        g: An operator, or a function `(x, step) -> Tensor`.

    Examples:
        >>> import torch
        >>> from torch_adapg import AdaPG, prox
        >>> model = torch.nn.Linear(4, 3)
        >>> optimizer = AdaPG(model.parameters(), prox.Joint(prox.TopK(5)), initial_step=0.1)
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()
        >>> int(model.weight.count_nonzero() + model.bias.count_nonzero())
        5
    """

    def __init__(self, g: Any) -> None:
        super().__init__(g)
        self.elementwise = False

    def compute_value(self, x: Tensor) -> Tensor:
        return self.g(x.flatten())

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        return self.g._unchecked_prox(x.flatten(), step).reshape(x.shape)

    def _selects_entries(self) -> bool:
        return self.g._selects_entries()
