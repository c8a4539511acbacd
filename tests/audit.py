"""Records what code asks of torch, and holds that to what CUDA can do. It needs no GPU."""

import weakref
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_adapg import _compiled

aten = torch.ops.aten
STRIDED, CSR = torch.strided, torch.sparse_csr
CUDA_KEYS = {STRIDED: "CUDA", torch.sparse_coo: "SparseCUDA"}  # The rest are "SparseCsrCUDA".
PRODUCTS = {aten.mm, aten.mv, aten.addmm, aten.addmm_, aten.addmv, aten.addmv_, aten.bmm}
PRODUCTS |= {aten._sparse_addmm, aten._sparse_sparse_matmul, aten.sspaddmm, aten.hspmm}
# A kernel that is registered may still refuse a layout. These are in the table of torch.sparse.
DOCUMENTED_PRODUCTS = {
    (aten.mv, (CSR, STRIDED)),
    (aten.mm, (CSR, STRIDED)),
    (aten.addmm, (STRIDED, CSR, STRIDED)),
}
# Their results, or the sizes of those, are needed on the host.
WAITING = {aten._local_scalar_dense, aten.nonzero, aten._unique2, aten.bincount, aten.equal}
WAITING |= {aten.masked_select, aten._linalg_check_errors, aten._linalg_svd, aten._linalg_eigh}
OVERWRITING = {aten.copy_, aten.zero_, aten.fill_, aten._foreach_copy_, aten._foreach_zero_}
NO_LAUNCH = {aten.empty, aten.empty_like, aten.new_empty, aten.empty_strided, aten._unsafe_view}


class Record(NamedTuple):
    op: torch._ops.OpOverload
    layouts: tuple  # They are those of its tensor arguments.
    dtypes: tuple


class Audit(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.records, self.launches, self.reads, self.uploads = set(), Counter(), 0, 0
        self.tf32, self.traffic = False, 0
        self.alive = self.peak = 0  # These count the bytes of new tensors.

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        given = _tensors((args, kwargs))
        self.records.add(
            Record(op, *(tuple(getattr(t, k) for t in given) for k in ("layout", "dtype")))
        )
        name = op.overloadpacket
        self.reads += name in WAITING or _has_unknown_size(op, given, kwargs or {})
        self.uploads += name is aten.lift_fresh  # It makes a tensor of Python's or NumPy's numbers.
        self.tf32 |= name is aten.convolution or (name is aten._convolution and args[-1])
        if not (op.is_view or name in NO_LAUNCH):
            self.launches[str(op)] += 1
            self.traffic += _traffic(op, args, kwargs or {}, result)
        if not (op.is_view or op._schema.is_mutable or name is aten._unsafe_view):
            for tensor in (t for t in _tensors(result) if t.layout is torch.strided):
                self._allocate(size := tensor.untyped_storage().nbytes())
                weakref.finalize(tensor.untyped_storage(), self._allocate, -size)
        return result

    def _allocate(self, size):
        self.alive += size
        self.peak = max(self.peak, self.alive)

    def faults(self):
        """What would raise on CUDA, as far as torch's registry and manual tell."""
        found = set()
        for op, layouts, dtypes in self.records:
            if op.overloadpacket in PRODUCTS and not all(
                d.is_floating_point or d.is_complex for d in dtypes
            ):
                found.add(f"{op} takes no integers on CUDA, got {dtypes}")
            sparse = [layout for layout in layouts if layout is not STRIDED]
            key = CUDA_KEYS.get(sparse[0] if sparse else STRIDED, "SparseCsrCUDA")
            if op.namespace == "aten" and not _has_kernel(op, key):
                found.add(f"{op} has no kernel for {key}")
            product = op.overloadpacket, layouts
            if sparse and product[0] in PRODUCTS and product not in DOCUMENTED_PRODUCTS:
                found.add(f"{op} is not documented for {layouts}")
        return found


class Doubles(TorchFunctionMode):
    """Names the calls that make float64 on a device. The lazy one bears no dispatch mode."""

    def __init__(self, device):
        super().__init__()
        self.device, self.calls, self.found = device, 0, set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in _tensors(result):
            self.calls += (is_there := tensor.device.type == self.device.type)
            if is_there and tensor.dtype in (torch.float64, torch.complex128):
                self.found.add(func.__name__)
        return result


class _Conversions(TorchFunctionMode):
    """These reads never reach the dispatcher."""

    def __init__(self, audit):
        super().__init__()
        self.audit = audit

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.audit.reads += getattr(func, "__name__", "") in ("tolist", "numpy")
        return func(*args, **(kwargs or {}))


@contextmanager
def audited():
    with _compiled.allowed(False), Audit() as audit, _Conversions(audit):
        yield audit


def _traffic(op, args, kwargs, result):
    """The bytes of each argument that is read, and of each that is written, and of new results."""
    if op is aten.index_select.default:  # As with a strided view, only the chosen entries count.
        return args[2].nbytes + 2 * result.nbytes
    names = [argument.name for argument in op._schema.arguments]
    given, moved = dict(zip(names, args)) | kwargs, [] if op._schema.is_mutable else [result]
    for argument in op._schema.arguments:
        is_written = bool(argument.alias_info and argument.alias_info.is_write)
        is_read = not (argument.is_out or (is_written and op.overloadpacket in OVERWRITING))
        moved += [given.get(argument.name)] * (is_read + is_written)
    return sum(tensor.nbytes for tensor in _tensors(moved) if tensor.layout is STRIDED)


def _has_unknown_size(op, given, kwargs):
    if op is aten.repeat_interleave.Tensor:
        return kwargs.get("output_size") is None
    return op is aten.index.Tensor and any(t.dtype is torch.bool for t in given[1:])


def _tensors(tree):
    """torch's `tree_leaves` would take most of an audit's time."""
    if isinstance(tree, torch.Tensor):
        return [tree]
    if isinstance(tree, dict):
        tree = tuple(tree.values())
    is_nested = isinstance(tree, (list, tuple))
    return [tensor for part in tree for tensor in _tensors(part)] if is_nested else []


def _has_kernel(op, key):
    name = op.name()
    known = torch._C._dispatch_has_kernel(name)  # Queries such as `size` are answered elsewhere.
    return not known or torch._C._dispatch_has_computed_kernel_for_dispatch_key(name, key)
