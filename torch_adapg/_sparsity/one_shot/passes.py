"""Forward passes that watch the products of weights, and can end early."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import TorchDispatchMode, memory_owner
from ..._structure.running import call, map_inputs, tensors_in
from .products import Layout, Product, product_in

SAMPLE = 256  # About so many entries of a layer's inputs stand for all.
KEEP_VALUES = {"view", "_unsafe_view", "alias", "clone", "_to_copy"}
PICK_ROWS = {"index", "index_select", "gather"}


def on_device_of(model: nn.Module, batch: Any) -> Any:
    """A copy, since a model may write to its inputs."""
    device = next(model.parameters()).device
    return map_inputs(lambda tensor: tensor.detach().to(device, copy=True), batch)


def _sample(inputs: Tensor) -> Tensor:
    return inputs.flatten()[:: inputs.numel() // SAMPLE | 1].clone()


class Survey(TorchDispatchMode):
    """Finds how the weights are used, and in which order.

    Attributes:
        order: The weights that take part in a product, by their first use.
        layouts: How each of them holds its matrices.
        overlaps: For each, the latest weight that has been reached by the time of its last use.
        siblings: Those whose first input is that of the weight before them.
        samples: A sample of each one's first input in the first batch.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.order: list[Tensor] = []
        self.layouts: dict[Tensor, Layout] = {}
        self.overlaps: dict[Tensor, Tensor] = {}
        self.siblings: set[Tensor] = set()
        self.samples: dict[Tensor, Tensor] = {}
        self._model = model
        self._weights = set(filter(torch.is_floating_point, model.parameters()))
        self._batches = 0
        self._seen: dict[Tensor, None] = {}  # In this batch, in order.
        self._last_inputs: Tensor | None = None

    def add(self, batch: Any) -> None:
        self._seen = {}
        with self:
            call(self._model, on_device_of(self._model, batch))
        self._batches += 1
        self._last_inputs = None

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        product = product_in(op.overloadpacket.__name__, args, kwargs, self._weights)
        if product is not None:
            self._note(product)
        return op(*args, **kwargs)

    def _note(self, product: Product) -> None:
        weight = product.weight
        inputs = memory_owner(product.inputs)
        if weight not in self.layouts:
            # A later batch may reach a weight that the first has not, such as an expert's.
            place = len(self.order)
            if self._batches:
                before = (at for at, each in enumerate(self.order, 1) if each in self._seen)
                place = max(before, default=0)
            else:
                self.samples[weight] = _sample(product.inputs)
            self.order.insert(place, weight)
            if inputs is self._last_inputs:
                self.siblings.add(weight)
        known = self.layouts.get(weight, product.layout)
        self.layouts[weight] = known._replace(groups=math.lcm(known.groups, product.layout.groups))
        self._seen[weight] = None
        self.overlaps[weight] = next(reversed(self._seen))
        self._last_inputs = inputs


@dataclass
class Use:
    """A product, with its result after any residual has been added to it.

    So a layer can also make up for the error that the residual stream has gathered before it.
    """

    product: Product
    outputs: Tensor
    picks: list[Tensor]  # The indices by which the pass had picked rows, as for an expert.


class Finished(BaseException):
    """Ends a pass. A model's own `except Exception` must not catch it."""


class Probe(TorchDispatchMode):
    """One pass that keeps the uses of some weights, and ends when those are past.

    Attributes:
        uses: Those of each watched weight.
        samples: A sample of the first input of each weight that the pass has reached.
        has_arrived: Whether it has reached a watched weight, or a later one.
    """

    def __init__(
        self,
        places: dict[Tensor, int],
        watched: Collection[Tensor],
        last_place: int,
        values: Callable[[Tensor], Tensor] | None,
    ) -> None:
        """`places` numbers the weights in order, and `values` gives what to use for each."""
        super().__init__()
        self.uses: dict[Tensor, list[Use]] = {weight: [] for weight in watched}
        self.samples: dict[Tensor, Tensor] = {}
        self.has_arrived = False
        self._places = places
        self._values = values
        self._first_place = min(map(places.__getitem__, watched))
        self._last_place = last_place
        self._picks: list[Tensor] = []
        self._carriers: dict[Tensor, Use] = {}  # Results that have met nothing but sums so far.

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = op.overloadpacket.__name__
        product = product_in(name, args, kwargs, self._places)
        if product is not None:
            self._reach(product)
        if self._values is not None:
            args = [self._values(each) if isinstance(each, Tensor) else each for each in args]
        if name in PICK_ROWS:
            self._picks = [*self._picks, *tensors_in(args[1:])]
        carried = [self._carriers.pop(t) for t in tensors_in(args) if t in self._carriers]
        result = op(*args, **kwargs)

        if product is not None and product.weight in self.uses:
            product.inputs = product.inputs.clone()  # Later operations may work in place.
            use = Use(product, result.clone(), self._picks)
            self.uses[product.weight].append(use)
            self._carriers[result] = use
        elif len(carried) == 1 and name in KEEP_VALUES:
            self._carriers[result] = carried[0]
        elif len(carried) == 1 and name in ("add", "add_") and kwargs.get("alpha", 1) == 1:
            use = carried[0]
            if result.numel() == use.outputs.numel() and args[0] is not args[1]:
                use.outputs = result.reshape(use.outputs.shape).clone()
                self._carriers[result] = use
        return result

    def _reach(self, product: Product) -> None:
        place = self._places[product.weight]
        self.has_arrived |= place >= self._first_place
        if product.weight not in self.samples:
            self.samples[product.weight] = _sample(product.inputs)
        if place > self._last_place:
            raise Finished

    def agrees_with(self, survey: Survey) -> bool:
        """Whether the watched weights have got the inputs that the survey saw."""
        for weight in filter(survey.samples.__contains__, self.uses):
            expected = survey.samples[weight]
            found = self.samples.get(weight)
            if found is None or found.shape != expected.shape:
                return False
            # A GPU's sums may differ from one pass to the next.
            rounding = 16 * torch.finfo(expected.dtype).eps * expected.abs().max()
            if not ((found - expected).abs() <= rounding).all():
                return False
        return True
