"""Counts the kernels that CUDA would launch for some code, by ATen's rules. It needs no GPU."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_adapg._compiled import is_dense

# These limits are from MultiTensorApply.cuh and Shape.cu. The first are by the number of lists.
TENSORS_PER_LAUNCH = 110, 64, 48, 36, 30
WITH_SCALARS_PER_LAUNCH = 96, 64, 48, 36, 30
CHUNK, CHUNKS_PER_LAUNCH = 65536, 320
JOINED_PER_LAUNCH, STRIDED_PER_LAUNCH = 128, 64
FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view"}
READS = {"_local_scalar_dense", "nonzero", "equal"}


class Launches(TorchDispatchMode):
    """What has been asked of the device so far.

    Attributes:
        kernels: The launches of each operation. An upload counts as one.
        one_by_one: Those of them that a foreach operation makes for one tensor each.
        reads: How often the host waits for the device.
    """

    def __init__(self) -> None:
        super().__init__()
        self.kernels: Counter[str] = Counter()
        self.one_by_one = self.reads = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        is_upload = name == "lift_fresh" and args[0].ndim > 0
        if name in READS:
            self.reads += 1
        elif is_upload or not (op.is_view or name in FREE or op.namespace != "aten"):
            self.kernels[name] += self._count(name, args)
        return op(*args, **(kwargs or {}))

    def _count(self, name: str, args: Any) -> int:
        if name in ("cat", "stack"):
            is_contiguous = all(tensor.is_contiguous() for tensor in args[0])
            return ceil(len(args[0]) / (JOINED_PER_LAUNCH if is_contiguous else STRIDED_PER_LAUNCH))
        if name == "segment_reduce":
            return 2  # It takes the differences of its offsets first.
        if not name.startswith("_foreach"):
            return 1
        lists = [arg for arg in args if isinstance(arg, list) and arg]
        tensors = [each for each in lists if isinstance(each[0], Tensor)]
        if not _takes_the_fast_route(tensors, converts=name == "_foreach_copy_"):
            self.one_by_one += len(tensors[0])
            return len(tensors[0])
        is_norm = name == "_foreach_norm"
        depth = len(tensors) + (not is_norm and not name.endswith("_"))
        limits = WITH_SCALARS_PER_LAUNCH if len(lists) > len(tensors) else TENSORS_PER_LAUNCH
        return _multi_tensor_launches(tensors[0], limits[min(depth, 5) - 1]) + 2 * is_norm


class _Reads(TorchFunctionMode):
    """These never reach the dispatcher."""

    def __init__(self, launches: Launches) -> None:
        super().__init__()
        self.launches = launches

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.launches.reads += getattr(func, "__name__", "") in ("tolist", "numpy")
        return func(*args, **(kwargs or {}))


@contextmanager
def counted() -> Iterator[Launches]:
    with Launches() as launches, _Reads(launches):
        yield launches


def _takes_the_fast_route(lists: list[list[Tensor]], converts: bool) -> bool:
    """As in ForeachUtils.h: one dtype, no gaps, and the same shapes and strides in all lists."""
    dtypes = [{tensor.dtype for tensor in each} for each in lists]
    if any(len(own) > 1 for own in dtypes) or not (converts or len(set().union(*dtypes)) == 1):
        return False
    return all(is_dense(row[0]) and len(set(map(_layout, row))) == 1 for row in zip(*lists))


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, *(s for s, length in zip(tensor.stride(), tensor.shape) if length > 1)


def _multi_tensor_launches(tensors: list[Tensor], most_tensors: int) -> int:
    launches = members = chunks = 0
    for tensor in tensors:
        members += 1
        chunks += ceil(tensor.numel() / CHUNK)
        if chunks >= CHUNKS_PER_LAUNCH:
            launches += chunks // CHUNKS_PER_LAUNCH
            chunks %= CHUNKS_PER_LAUNCH
            members = int(chunks > 0)
        if members == most_tensors:
            launches, members, chunks = launches + 1, 0, 0
    return launches + (chunks > 0)
