"""The arguments of `solve`, in the form that the methods take, or refused by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._optim.options import check_dtype
from .._validation import as_floating
from ..operators import Function, Stack
from ..operators._joint_map import is_function


class Form:
    """How x is made of its tensors: one tensor, or one level of tuple, list or mapping.

    The prox and the error messages go by the same keys. A list of numbers counts as one tensor.
    """

    def __init__(self, x0: Any) -> None:
        self.kind = type(x0)
        self.keys: list[Any] | None = None
        if isinstance(x0, Mapping):
            self.keys = list(x0)
        elif isinstance(x0, (tuple, list)) and not all(isinstance(v, (int, float)) for v in x0):
            self.keys = list(range(len(x0)))
        self.names = ["x0"] if self.keys is None else [f"x0[{key!r}]" for key in self.keys]

    def parts(self, x: Any) -> list[Any]:
        return [x] if self.keys is None else [x[key] for key in self.keys]

    def build(self, tensors: Sequence[Tensor]) -> Any:
        if self.keys is None:
            return tensors[0]
        if issubclass(self.kind, Mapping):
            return dict(zip(self.keys, tensors))
        return self.kind(*tensors) if hasattr(self.kind, "_fields") else self.kind(tensors)


def variable(name: str, value: Any) -> Tensor:
    try:
        tensor = value.detach() if isinstance(value, Tensor) else torch.tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor, got {value!r}") from error
    tensor = as_floating(tensor).clone(memory_format=torch.contiguous_format)
    check_dtype(tensor, refusal_of_half="solve")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, got an entry {tensor[~tensor.isfinite()][0]}")
    return tensor.requires_grad_()


def groups_of(form: Form, tensors: list[Tensor], prox: Any) -> list[dict[str, Any]]:
    if form.keys is None or not isinstance(prox, (Mapping, tuple, list)):
        return [{"params": tensors, "prox": prox}]
    given = prox if isinstance(prox, Mapping) else dict(enumerate(prox))
    if given.keys() - set(form.keys) or (given is not prox and len(given) != len(tensors)):
        raise ValueError(f"prox has the entries {list(given)}, but x0 has {form.keys}")
    return [{"params": [tensor], "prox": given.get(key)} for key, tensor in zip(form.keys, tensors)]


def terms_on_tensors(form: Form, terms: Any) -> Any:
    """The optimizer hands a function its one tensor or their tuple. It refuses malformed terms."""

    def adapted(operator: Any) -> Any:
        if isinstance(operator, Stack):
            return Stack([*map(adapted, operator.parts)])
        if form.keys is None or not is_function(operator) or hasattr(operator, "prox"):
            return operator

        def forward(x: Any) -> Tensor:
            return operator(form.build([x] if isinstance(x, Tensor) else x))

        def adjoint(y: Tensor) -> Any:
            parts = form.parts(operator.adjoint(y))
            return parts if len(parts) > 1 else parts[0]

        return Function(forward, adjoint) if hasattr(operator, "adjoint") else forward

    if not isinstance(terms, Sequence):
        return terms
    return [(t[0], adapted(t[1])) if isinstance(t, Sequence) and len(t) == 2 else t for t in terms]


def count_problems(form: Form, tensors: Sequence[Tensor]) -> int:
    """The first dimension, which all tensors of a batch share."""
    for name, tensor in zip(form.names, tensors):
        if not tensor.ndim or len(tensor) != len(tensors[0]) or not len(tensor):
            raise ValueError(
                f"with batched=True, the first dimension of each tensor counts the problems, but "
                f"{name} has shape {tuple(tensor.shape)} and {form.names[0]} has "
                f"{tuple(tensors[0].shape)}"
            )
    return len(tensors[0])
