"""Setting the entries under a mask to zero."""

import torch
from torch import Tensor

from .._compat import foreach
from .blocks import Tensors, blocks, mapped

INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


def zero_(tensor: Tensor, mask: Tensor) -> Tensor:
    if not tensor.is_cpu or tensor.is_complex() or torch.compiler.is_compiling():
        return tensor.masked_fill_(mask, 0)
    # On the CPU that branches on every entry, which takes eight times as long as clearing bits.
    tensor.view(INTEGERS[tensor.element_size()]).bitwise_and_(mask.view(torch.int8) - 1)
    return tensor


def zero_all_(tensors: Tensors, masks: Tensors) -> None:
    for _, (pieces, own_masks) in blocks(tensors, masks):
        if len(pieces) == 1:
            zero_(pieces[0], own_masks[0])
        else:
            foreach.copy_(pieces, *mapped(lambda x, mask: [zero_(x, mask)], pieces, own_masks))


def masked(tensors: Tensors, masks: Tensors) -> list[Tensor]:
    """Copies with those entries at zero."""
    copies = [torch.empty_like(tensor) for tensor in tensors]
    for _, block in blocks(copies, tensors):
        foreach.copy_(*block)
    zero_all_(copies, masks)
    return copies
