"""Follows the channels of a model through the operations of one forward pass.

It watches torch's dispatcher, so it needs to know no module and allows any control flow. The
channels that enter an operation which it does not know are never removed.
"""

import re
from collections import Counter
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .._compat import TorchDispatchMode
from .labels import MEETS_A_CONSTANT, Channels, Operand, compressed, varying
from .layers import input_dim, is_layer, owners
from .running import check_runnable, names_of_running, outputs_of, shallow_copy, tensors_in

REINTERPRETING = re.compile("as_strided|view_as_|view.dtype")
GROUPED_PRODUCT = r"_?grouped_mm\w*"  # transformers has an operation of its own beside torch's.


class Tracked(NamedTuple):
    labels: list[Tensor]
    weight: Tensor | None = None  # The parameter, if the tensor is a mere form of one.


class Axis(NamedTuple):
    tensor: Tensor
    dim: int
    channels: Tensor


class Trace(TorchDispatchMode):
    """Traces a forward pass, which runs when this is built."""

    def __init__(self, model: nn.Module, example_inputs: Any, *, with_grad: bool = False) -> None:
        super().__init__()
        check_runnable(model)
        with torch.device("cpu"):
            self.channels = Channels()
            self.axes = list[Axis]()
        self.inputs: list[Tensor] = []  # A layer's weight reads these channels.
        self.outputs: list[Tensor] = []
        self.heads: list[Tensor] = []
        self.active: list[Tensor] = []  # Those of `inputs` that got a nonzero value.
        self.multiply_adds = Counter[Tensor]()
        self.input_dims: dict[Tensor, int] = {}  # A product has summed along these.
        self._own = {*chain(model.parameters(), model.buffers())}
        self._tracked = WeakIdKeyDictionary()
        with names_of_running(model) as running:
            try:
                results = self._run(model, example_inputs, with_grad=with_grad)
            except Exception as error:
                where = (running and running[-1]) or type(model).__name__
                raise ValueError(
                    f"the model cannot be traced on example_inputs, which must be a tensor, a "
                    f"tuple of arguments or a dict of keywords: {where} raised {error!r}"
                ) from error
        if not results:
            raise ValueError(
                f"{type(model).__name__} cannot be traced: it returned no tensor. "
                "Wrap it in a module that returns its output tensors."
            )

    def add_training_pass(self, model: nn.Module, example_inputs: Any) -> None:
        """Follow the channels into the layers that run only in training, too."""
        multiply_adds = self.multiply_adds.copy()
        try:
            self._run(shallow_copy(model), example_inputs, training=True)
        except Exception:
            # Training may need targets. A layer that has not run could read any like width.
            widths = {
                weight.shape[input_dim(layer)]
                for weight, layer in owners(model).items()
                if is_layer(layer) and weight.ndim > 1 and weight not in self._tracked
            }
            alike = [label for label in self.inputs if label.numel() in widths]
            self.channels.fix(alike, "may feed a layer that example_inputs does not reach")
        self.multiply_adds = multiply_adds

    def _run(
        self, model: nn.Module, inputs: Any, *, with_grad: bool = False, training: bool = False
    ) -> list[Tensor]:
        # No backward pass follows, so the graph need not keep the activations.
        forgetting = torch.autograd.graph.saved_tensors_hooks(lambda _: None, torch.as_tensor)
        # Inference mode would hide the operations that a composite one is made of.
        with torch.inference_mode(False), torch.set_grad_enabled(with_grad), forgetting, self:
            results = outputs_of(model, inputs, training=training)
        self.channels.fix(self._labels(results), "is an output")
        return results

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = op.overloadpacket.__name__
        with torch.device("cpu"):
            given = self._labels([args, kwargs])
        if given and name.rstrip("_") in ("mul", "add", "sub"):
            args = [
                x if at == 0 and name[-1] == "_" else self._opened(x) for at, x in enumerate(args)
            ]
        shape = args[0].shape if args and isinstance(args[0], Tensor) else None
        result = op(*args, **kwargs)
        if (
            not given
            or name.startswith("new_")
            or (name == "as_strided_" and result.shape == shape)
        ):
            return result
        call = Call(op, args, kwargs, [*tensors_in(result)])
        if isinstance(result, Tensor) and not result.numel():
            return result
        with torch.device("cpu"):
            rule = _rule_for(op, name)
            found = None if rule is None else rule(self, call)
            if found is None:
                self.channels.fix(given, f"passes through {name.strip('_')}")
                found = [Tracked([])] * len(call.results)
        for tensor, tracked in zip(call.results, found):
            self._tracked[tensor] = tracked
        return result

    def _opened(self, value: Any) -> Any:
        """A gate that is shut for this example may be open for another: its zeros become ones."""
        if not (isinstance(value, Tensor) and value.ndim and value.is_floating_point()):
            return value
        if self._of(value).labels or value.all():
            return value
        return value.masked_fill(value == 0, 1)

    def _of(self, tensor: Tensor) -> Tracked:
        if tensor not in self._tracked and tensor in self._own:
            axes = [Axis(tensor, dim, self.channels.new(n)) for dim, n in enumerate(tensor.shape)]
            axes = [axis for axis in axes if len(axis.channels) > 1]
            self.axes += axes
            labels = [_along(axis.channels, axis.dim, tensor.ndim) for axis in axes]
            self._tracked[tensor] = Tracked(labels, tensor)
        return self._tracked.get(tensor, Tracked([]))

    def _labels(self, tensors: Any) -> list[Tensor]:
        return [label for tensor in tensors_in(tensors) for label in self._of(tensor).labels]

    def _operand(self, tensor: Tensor, places: Any, ndim: int) -> Operand:
        """`places` says which of `ndim` dimensions each of the tensor's own becomes."""
        places = list(places)
        padding = (None,) * (ndim - tensor.ndim)
        labels = self._of(tensor).labels
        moved = [label[(..., *padding)].movedim([*range(tensor.ndim)], places) for label in labels]
        lengths = zip(places, tensor.shape, tensor.stride())
        return Operand(moved, {place for place, length, stride in lengths if length > 1 and stride})

    def _broadcast(self, tensors: Any, ndim: int) -> list[Operand]:
        return [self._operand(t, range(ndim - t.ndim, ndim), ndim) for t in tensors_in(tensors)]

    def elementwise(self, call: "Call") -> list[Tracked]:
        tensors = [t for t in tensors_in([call.args, call.kwargs]) if t.ndim]
        sources = [self._of(t).weight for t in tensors]
        labels = self.channels.align(self._broadcast(tensors, call.results[0].ndim))
        is_form = all(source is not None for source in sources)
        return [Tracked(labels, sources[0] if is_form else None)] * len(call.results)

    def moving(self, call: "Call") -> list[Tracked]:
        x, *others = call.args
        source = self._of(call.args[0])
        self.channels.fix(self._labels(others), "is an index")
        found = [Tracked([], source.weight) for _ in call.results]
        for label in source.labels:
            if call.op.overloadpacket.__name__ in ("view", "_unsafe_view"):
                moved = label.expand(x.shape).reshape(call.results[0].shape)
            else:
                moved = call.op(label.expand(x.shape), *_on_cpu(others), **call.kwargs)
            for tracked, each in zip(found, tensors_in(moved)):
                if not each.numel():
                    continue
                part = compressed(each)
                if varying(part):
                    tracked.labels.append(part)
                else:
                    self.channels.fix([part], "is picked by its position")
        return found

    def stack(self, call: "Call") -> list[Tracked]:
        labels = self.channels.align(self._broadcast(call.args[0], call.results[0].ndim - 1))
        return [Tracked([label.unsqueeze(call.argument(1, "dim", 0)) for label in labels])]

    def cat(self, call: "Call") -> list[Tracked]:
        ndim = call.results[0].ndim
        tensors = [t for t in call.args[0] if t.numel()]
        dim = call.argument(1, "dim", 0) % ndim
        along = []
        across = []
        nothing = torch.zeros([1] * ndim, dtype=torch.int64)
        for labels, spans in self._broadcast(tensors, ndim):
            first, *more = [label for label in labels if dim in varying(label)] or [nothing]
            self.channels.fix(more, "passes through cat")
            along.append(first)
            across.append(Operand([label for label in labels if dim not in varying(label)], spans))
            across[-1].spans.difference_update(varying(along[-1]))
        shape = [max(lengths) for lengths in zip(*(label.shape for label in along))]
        parts = [
            label.expand(*shape[:dim], tensor.shape[dim], *shape[dim + 1 :])
            for label, tensor in zip(along, tensors)
        ]
        joined = compressed(torch.cat(parts, dim))
        return [Tracked(self.channels.align(across) + ([joined] if varying(joined) else []))]

    def product(self, call: "Call") -> list[Tracked]:
        """A matrix product, as an elementwise one over rows, columns and a summed dimension."""
        *bias, left, right = call.args
        (result,) = call.results
        ndim = result.ndim + 1
        *batch, rows, columns, inner = range(ndim)
        factors = (
            self._operand(left, [*batch, rows, inner], ndim),
            self._operand(right, [*batch, inner, columns], ndim),
        )
        labels = self.channels.align(factors)
        kept = self.channels.mix([each for each in labels if varying(each) != {inner}], [inner])
        if self._of(right).weight is not None:
            self._note_layer(right, factors[1].labels, inner, left, -1, result.numel())
        elif self._of(left).weight is not None:
            self._note_layer(left, factors[0].labels, inner, right, -2, result.numel())
        else:
            self.heads += kept
        product = Operand([label[..., 0] for label in kept], set())
        return [Tracked(self.channels.align([product, *self._broadcast(bias, result.ndim)]))]

    def grouped_product(self, call: "Call") -> list[Tracked] | None:
        """Runs of the rows of x meet the matrices of a stack. A unit is one place in each."""
        x, stack, *_ = call.args
        (result,) = call.results
        incoming = self._of(x).labels
        labels, source = self._of(stack)
        if source is None or stack.ndim != 3:
            return None
        self.channels.fix([each for each in incoming if varying(each) != {1}], "is sent to experts")
        incoming = [each for each in incoming if varying(each) == {1}]
        experts, read, made = ([e.flatten() for e in labels if varying(e) == {d}] for d in range(3))
        self.channels.fix(experts, "is picked by its position")
        self.channels.align([Operand(read, {0}), Operand([e.flatten() for e in incoming], {0})])
        self._note_inputs(read, x, 1)
        self._note_input_dim(source, read)
        self.outputs += made
        self.multiply_adds[source] += result.numel() * x.shape[1]
        return [Tracked([label[None] for label in made])]

    def convolution(self, call: "Call") -> list[Tracked] | None:
        x, weight, bias, *_, is_transposed, _, groups = call.args
        (result,) = call.results
        labels, source = self._of(weight)
        if source is None or any(varying(label) != {1} for label in self._of(x).labels):
            return None
        filters = [label.flatten() for label in labels if varying(label) == {0}]
        if groups > 1:  # A group goes whole, with its inputs and its outputs.
            self._join_groups([*filters, *self._of(x).labels], groups)
            self.channels.fix([] if self._of(x).labels else filters, MEETS_A_CONSTANT)
            width = result.shape[1] // groups
            made = [f.view(groups, -1)[:, 0].repeat_interleave(width) for f in filters]
            self.outputs += filters
        else:
            dims = (0, 1) if is_transposed else (1, 0)
            read, made = ([e.flatten() for e in labels if varying(e) == {dim}] for dim in dims)
            incoming = [label.flatten() for label in self._of(x).labels]
            self.channels.align([Operand(read, {0}), Operand(incoming, {0})])
            self._note_inputs(read, x, 1)
            self.outputs += made
        positions = x if is_transposed else result
        self.multiply_adds[source] += weight.numel() * positions.numel() // positions.shape[1]
        product = Operand([_along(label, 1, result.ndim) for label in made], {1})
        return [Tracked(self.channels.align([product, *self._per_channel([bias], result.ndim)]))]

    def batch_norm(self, call: "Call") -> list[Tracked]:
        x, *others = call.args
        operands = self._broadcast(x, x.ndim) + self._per_channel(others, x.ndim)
        return [Tracked(self.channels.align(operands))]

    def group_norm(self, call: "Call") -> list[Tracked] | None:
        if any(varying(label) != {1} for label in self._of(call.args[0]).labels):
            return None
        (tracked,) = self.batch_norm(call)
        self._join_groups(tracked.labels, call.args[6])
        return [tracked]

    def layer_norm(self, call: "Call") -> list[Tracked]:
        x, shape = call.args[:2]
        tracked = self.elementwise(call)[0]
        self.channels.mix(tracked.labels, range(x.ndim - len(shape), x.ndim))
        return [tracked]

    def softmax(self, call: "Call") -> list[Tracked]:
        x, dim = call.args[:2]
        labels = self._of(x).labels
        self.channels.mix(labels, [dim % x.ndim])
        return [Tracked(labels)]

    def reduction(self, call: "Call") -> list[Tracked]:
        x = call.args[0]
        result = call.results[0]
        given = call.argument(2 if "norm" in str(call.op) else 1, "dim", None)
        dims = [given] if type(given) is int else given if isinstance(given, list) else []
        dims = [dim % x.ndim for dim in dims] or [*range(x.ndim)]
        labels = self.channels.mix(self._of(x).labels, dims)
        labels = labels if result.ndim == x.ndim else [label.squeeze(dims) for label in labels]
        return [Tracked(labels)] * len(call.results)

    def spatial(self, call: "Call") -> list[Tracked] | None:
        """Pooling, resampling and padding change only the last dimensions."""
        x = call.args[0]
        labels = self._of(call.args[0]).labels
        digit = re.search(r"(\d)d", str(call.op))
        if digit:
            changed = set(range(x.ndim - int(digit[1]), x.ndim))
        else:
            changed = {x.ndim - 1 - at // 2 for at, width in enumerate(call.args[1]) if width}
        if any(varying(label) & changed for label in labels) or self._labels(call.args[1:]):
            return None
        return [Tracked(labels)] * len(call.results)

    def _per_channel(self, tensors: Any, ndim: int) -> list[Operand]:
        return [self._operand(tensor, [1], ndim) for tensor in tensors_in(tensors)]

    def _join_groups(self, labels: list[Tensor], groups: int) -> None:
        for label in labels:
            self.channels.join(label.reshape(groups, -1), labels[0].reshape(groups, -1)[:, :1])

    def _note_layer(
        self, weight: Tensor, labels: list[Tensor], inner: int, x: Tensor, dim: int, outputs: int
    ) -> None:
        source = cast("Tensor", self._of(weight).weight)
        read = [label.flatten() for label in labels if varying(label) == {inner}]
        self._note_inputs(read, x, dim)
        self._note_input_dim(source, read)
        self.outputs += [label for label in labels if inner not in varying(label)]
        self.multiply_adds[source] += outputs * x.shape[dim]

    def _note_input_dim(self, weight: Tensor, read: list[Tensor]) -> None:
        for own in self._of(weight).labels:
            if any(label[0] in own for label in read):
                (self.input_dims[weight],) = varying(own)

    def _note_inputs(self, labels: list[Tensor], x: Tensor, dim: int) -> None:
        is_active = x.detach().ne(0).movedim(dim, 0).flatten(1).any(1).cpu()
        self.inputs += labels
        self.active += [label[is_active] for label in labels]


class Call(NamedTuple):
    op: Any
    args: Any
    kwargs: dict[str, Any]
    results: list[Tensor]

    def argument(self, position: int, name: str, default: Any) -> Any:
        return self.args[position] if position < len(self.args) else self.kwargs.get(name, default)


Rule = Callable[[Trace, Call], list[Tracked] | None]
# Each pattern matches the whole name of an ATen operation. Views and pointwise ones have tags.
RULES: dict[str, Rule] = {
    r"_to_copy|copy_|\w+_like|masked_fill_?|where|clone|_prelu_kernel|native_dropout"
    r"|bernoulli_?|uniform_|normal_"
    r"|(hard\w+|\w*elu6?|silu|mish|softplus|threshold)_?|log_sigmoid_forward": Trace.elementwise,
    r"_unsafe_view|unsafe_split\w*|flip|roll|repeat|index|index_select": Trace.moving,
    "stack": Trace.stack,
    "cat": Trace.cat,
    "mm|bmm|addmm|baddbmm": Trace.product,
    GROUPED_PRODUCT: Trace.grouped_product,
    "convolution": Trace.convolution,
    r"\w+_batch_norm(_legit\w*)?": Trace.batch_norm,
    "native_group_norm": Trace.group_norm,
    "native_layer_norm|_fused_rms_norm": Trace.layer_norm,
    "_(log_|safe_)?softmax": Trace.softmax,
    "mean|sum|a?max|a?min|var|std|var_mean|logsumexp|linalg_vector_norm": Trace.reduction,
    r"\w*(pool|upsample_|_pad)\w*\dd\w*|constant_pad_nd": Trace.spatial,
}


def _rule_for(op: Any, name: str) -> Rule | None:
    if torch.Tag.pointwise in op.tags:
        return Trace.elementwise
    if op.is_view and torch.Tag.inplace_view not in op.tags:
        return None if REINTERPRETING.search(str(op)) else Trace.moving
    return next((rule for names, rule in RULES.items() if re.fullmatch(names, name)), None)


def _along(channels: Tensor, dim: int, ndim: int) -> Tensor:
    return channels.view([-1 if each == dim else 1 for each in range(ndim)])


def _on_cpu(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return [_on_cpu(entry) for entry in value]
    return value.cpu() if isinstance(value, Tensor) else value
