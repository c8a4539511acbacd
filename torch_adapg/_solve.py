"""One call for a fixed objective: it builds the closure, and picks the optimizer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ._minimize import minimize
from ._optim.adapg import AdaPG
from ._optim.base import ProximalOptimizer
from ._optim.options import check_dtype
from ._optim.primal_dual import PrimalDual
from ._termination.result import Result
from ._validation import as_floating
from .operators import Function, Stack
from .operators._joint_map import is_function


def solve(
    f: Callable[[Any], Tensor] | None,
    x0: Any,
    prox: Any = None,
    terms: Sequence[tuple[Any, Any]] = (),
    **options: Any,
) -> Result:
    """Minimize f(x) + g(x) + Σ hᵢ(Aᵢx), starting from `x0`. The solution is the result's `x`.

    It runs `minimize` on `AdaPG` with `accelerate=True`, or on `PrimalDual` if there are terms, and
    warns with `AdaPGWarning` if that does not converge.

    Args:
        f: A smooth function of x that returns one real number, or `None` beside terms. Autograd
            gives its gradient.
        x0: A tensor, or a tuple, list or dict of them. It is left as it is.
        prox: g, in any form that `AdaPG` accepts. It applies to each tensor. To tell them apart,
            give a tuple with a prox or `None` for each, or a dict with those that have one.
        terms: The pairs `(h, A)`, with a convex h. A function A gets x as f does, and a matrix or
            `None` gets the joined entries of all its tensors.
        **options: `tol`, `max_steps`, `progress` and `callback`, as in `minimize`.

    Examples:
        >>> import torch
        >>> from torch_adapg import operators, prox, solve
        >>> y = torch.tensor([0.0, 0.2, 3.0, 3.2], dtype=torch.float64)
        >>> variation = prox.L1(0.4), operators.Difference()
        >>> result = solve(lambda x: (x - y).square().sum() / 2, y, prox.Box(0, 2.5), [variation])
        >>> result.converged, [round(value, 3) for value in result.x.tolist()]
        (True, [0.3, 0.3, 2.5, 2.5])
    """
    with torch.inference_mode(False):
        return _solve(f, x0, prox, terms, options)


def _solve(f: Any, x0: Any, prox: Any, terms: Any, options: dict[str, Any]) -> Result:
    if f is not None and not callable(f):
        raise TypeError(f"f must be a function of x, or None, got {f!r}")
    form = Form(x0)
    tensors = [_variable(name, value) for name, value in zip(form.names, form.parts(x0))]
    groups = _groups(form, tensors, prox)
    optimizer: ProximalOptimizer
    if has_terms := not isinstance(terms, Sequence) or len(terms) > 0:
        optimizer = PrimalDual(groups, terms=_terms_on_tensors(form, terms))
    elif f is None:
        raise ValueError("there is nothing to solve: got f=None and no terms")
    else:
        optimizer = AdaPG(groups, accelerate=True)
    x = form.build(tensors)

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = _checked_value(f(x))
        value.backward(inputs=tensors)
        unused = [name for name, tensor in zip(form.names, tensors) if tensor.grad is None]
        if len(unused) == len(tensors) or (unused and not has_terms):
            raise ValueError(
                f"f has no gradient with respect to {unused[0]}: it does not use it. "
                "Compute f from its argument in torch operations, or leave that tensor out."
            )
        return value

    def with_x(result: Result) -> Result:
        result.x = form.build([tensor.detach().clone() for tensor in tensors])
        return result

    if callback := options.get("callback"):
        options["callback"] = lambda result: callback(with_x(result))
    return with_x(minimize(optimizer, None if f is None else closure, **options))


class Form:
    """How x is made of its tensors."""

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


def _variable(name: str, value: Any) -> Tensor:
    try:
        tensor = value.detach() if isinstance(value, Tensor) else torch.tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor, got {value!r}") from error
    tensor = as_floating(tensor).clone(memory_format=torch.contiguous_format)
    check_dtype(tensor, refusal_of_half="solve")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, got an entry {tensor[~tensor.isfinite()][0]}")
    return tensor.requires_grad_()


def _groups(form: Form, tensors: list[Tensor], prox: Any) -> list[dict[str, Any]]:
    if form.keys is None or not isinstance(prox, (Mapping, tuple, list)):
        return [{"params": tensors, "prox": prox}]
    given = prox if isinstance(prox, Mapping) else dict(enumerate(prox))
    if given.keys() - set(form.keys) or (given is not prox and len(given) != len(tensors)):
        raise ValueError(f"prox has the entries {list(given)}, but x0 has {form.keys}")
    return [{"params": [tensor], "prox": given.get(key)} for key, tensor in zip(form.keys, tensors)]


def _terms_on_tensors(form: Form, terms: Any) -> Any:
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


def _checked_value(value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"f must return a tensor, so that it has a gradient, got {value!r}")
    if value.numel() != 1:
        raise ValueError(f"f must return a scalar, got shape {tuple(value.shape)}: sum it")
    if value.is_complex():
        raise TypeError(f"f must return a real scalar, got {value.dtype}: take .abs() or .real")
    if not value.requires_grad:
        raise ValueError(
            "f has no gradient: its value must come from x by torch operations, with no detach(), "
            "item() or NumPy on the way"
        )
    return value
