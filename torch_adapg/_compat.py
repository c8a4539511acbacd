"""Everything that relies on a private part of torch, with the versions that it was tested on."""

import functools
import gc
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

# torch documents this class, but has no public module for it. Tested on 2.6 and 2.14.
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode
from torch.utils._pytree import tree_map_only

Function = TypeVar("Function", bound=Callable[..., Any])


def _private(purpose: str, *, tested: str) -> Callable[[Function], Function]:
    """Turns a private name that torch no longer has into an error that says what to do."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def guarded(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except AttributeError as error:
                raise RuntimeError(
                    f"torch_adapg relies on a private part of torch to {purpose}, which torch "
                    f"{torch.__version__} has changed ({error}). It was tested on torch {tested}: "
                    f"use one of those, or upgrade torch_adapg."
                ) from error

        return cast("Function", guarded)

    return decorate


def _on_lists(name: str) -> Callable[..., Any]:
    return getattr(torch, f"_foreach_{name}")


def _in_place(name: str) -> Callable[..., None]:
    on_lists = _on_lists(name)

    def apply(tensors: Sequence[Tensor], *others: Any, **options: Any) -> None:
        if not torch.compiler.is_compiling():
            on_lists(tensors, *others, **options)
            return
        # Inductor 2.14 lets the list form overwrite an input that it has yet to read elsewhere.
        for k, tensor in enumerate(tensors):
            own = [other[k] if isinstance(other, (list, tuple)) else other for other in others]
            # torch 2.11 takes a single float64 on the CPU for a Python number, and drops writes.
            is_number = not tensor.ndim and tensor.is_cpu and tensor.dtype is torch.float64
            getattr(tensor.view(1) if is_number else tensor, name)(*own, **options)

    return apply


class foreach:
    """Operations on lists of tensors, which torch documents in spite of their underscore.

    They were tested on torch 2.6 and 2.14.
    """

    add, sub, mul, pow = map(_on_lists, ("add", "sub", "mul", "pow"))
    lerp, norm, clamp_min = map(_on_lists, ("lerp", "norm", "clamp_min"))
    add_, sub_, div_, copy_ = map(_in_place, ("add_", "sub_", "div_", "copy_"))
    clamp_min_, clamp_max_ = map(_in_place, ("clamp_min_", "clamp_max_"))


_TRACES_ATTRIBUTES = torch.__version__ >= "2.14"


def hides_attributes() -> bool:
    """Whether this is being traced by a compiler that cannot list the attributes of an object."""
    return torch.compiler.is_compiling() and not _TRACES_ATTRIBUTES


@_private("notice torch.func", tested="2.6 and 2.14")
def is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active()


@_private("notice tracers and dispatch modes", tested="2.6 and 2.14")
def is_intercepted() -> bool:
    """Whether a tracer, a transform or a dispatch mode has to see every operation."""
    return bool(
        torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
        or forward_ad._current_level >= 0
    )


@_private("notice make_fx", tested="2.11 and 2.14")
def is_traced_by_proxies() -> bool:
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


@_private("notice tensors that have no memory", tested="2.6 and 2.14")
def _is_zero_tensor(x: Tensor) -> bool:
    return x._is_zerotensor()


# Called for every tensor at every step, so the guard is skipped where the name exists.
is_zero_tensor = getattr(Tensor, "_is_zerotensor", _is_zero_tensor)


@_private("notice writes to a tensor", tested="2.6 and 2.14")
def version_counter(x: Tensor) -> int:
    return x._version


@_private("find the tensor behind a view", tested="2.6 and 2.14")
def view_base(x: Tensor) -> Tensor | None:
    return x._base


def memory_owner(x: Tensor) -> Tensor:
    """The tensor that x is a view of, or else x."""
    base = view_base(x)
    return x if base is None else base


def map_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Nested containers, with a function applied to each tensor. It was tested on torch 2.14."""
    return tree_map_only(Tensor, function, tree)


@_private("recognize batch and instance norms", tested="2.6 and 2.14")
def is_batch_or_instance_norm(module: torch.nn.Module) -> bool:
    return isinstance(module, torch.nn.modules.batchnorm._NormBase)


@_private("run the hooks of load_state_dict", tested="2.6 and 2.14")
def load_hooks(optimizer: torch.optim.Optimizer) -> tuple[list[Any], list[Any]]:
    """The hooks to run before loading, and those to run after."""
    before = optimizer._optimizer_load_state_dict_pre_hooks
    return [*before.values()], [*optimizer._optimizer_load_state_dict_post_hooks.values()]


def has_step_listeners(optimizer: torch.optim.Optimizer) -> bool:
    """Whether a hook or the profiler watches `step`. It was tested on torch 2.6 and 2.14."""
    module = sys.modules[torch.optim.Optimizer.__module__]
    try:
        return bool(
            optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or module._global_optimizer_pre_hooks
            or module._global_optimizer_post_hooks
            or torch.autograd.profiler._is_profiler_enabled
        )
    except AttributeError:
        return True  # Always safe: it only costs time.


def with_own_step_tracking(step: Function) -> Function:
    """A scheduler would wrap `step` to see that it is called, in code that `torch.compile` refuses.

    It leaves a step alone that has this mark and sets a flag. It was tested on torch 2.14.
    Where torch uses other names, the scheduler wraps the step as before.
    """

    @functools.wraps(step)
    def tracked(optimizer: Any, *arguments: Any, **options: Any) -> Any:
        if not torch.compiler.is_compiling():
            mark_as_stepped(optimizer)
        return step(optimizer, *arguments, **options)

    tracked._wrapped_by_lr_sched = True  # type: ignore[attr-defined]
    return cast("Function", tracked)


def mark_as_stepped(optimizer: Any) -> None:
    optimizer._opt_called = True


def is_fsdp1_original(tensor: Tensor) -> bool:
    """Whether FSDP1 keeps this parameter in a flat one. See `check_fsdp1_marks`."""
    return hasattr(tensor, "_fsdp_flattened")


def is_fsdp1_flat(tensor: Tensor) -> bool:
    return hasattr(tensor, "_is_flat_param")


@_private("recognize the shards of FullyShardedDataParallel", tested="2.6 and 2.14")
def check_fsdp1_marks() -> None:
    """Without its marks, a shard of FSDP1 would pass for a whole tensor in silence."""
    fsdp: Any = sys.modules.get("torch.distributed.fsdp")
    if hasattr(fsdp, "FullyShardedDataParallel"):
        tensor = torch.empty(0, device="cpu")
        fsdp._common_utils._set_fsdp_flattened(tensor)
        if not (is_fsdp1_original(tensor) and is_fsdp1_flat(fsdp.FlatParameter(tensor))):
            raise AttributeError("its parameters carry other marks")


@_private("size the shards of FullyShardedDataParallel", tested="2.6 and 2.14")
def fsdp1_whole_size(flat_parameter: Any) -> int:
    return flat_parameter._unpadded_unsharded_size.numel()


@_private("locate the part of a DTensor", tested="2.6 and 2.14")
def shard_offsets(tensor: Any) -> torch.Size:
    """Where this rank's part begins in each dimension."""
    return tensor.__create_chunk_list__()[0].offsets


@_private("evaluate a closure under ZeroRedundancyOptimizer", tested="2.6 and 2.14")
def zero_broadcast(zero: Any) -> Callable[[], None]:
    """The function with which ZeRO sends each rank's parameters to the others."""
    return zero._sync_params


def live_instances(kind: type) -> list[Any]:
    """The last resort for an object of torch that nothing in reach refers to."""
    return [each for each in gc.get_referrers(kind) if isinstance(each, kind)]


@_private("see the gradients before they are clipped", tested="2.11 and 2.14")
def after_backward(callback: Callable[[], None]) -> None:
    """From within a backward pass, have this called at its end."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def grad_scalers() -> list[Any]:
    """A `GradScaler` tells the optimizer nothing, unless that takes over the unscaling."""
    kinds: list[type] = [torch.amp.GradScaler, *torch.amp.GradScaler.__subclasses__()]
    return [scaler for kind in kinds for scaler in live_instances(kind)]


@_private("find the scale of a GradScaler", tested="2.11 and 2.14")
def is_stepping(scaler: Any) -> bool:
    """Whether it has unscaled gradients since its last `update`."""
    return scaler.is_enabled() and bool(scaler._per_optimizer_states)


_of_join = _private("follow DistributedDataParallel.join()", tested="2.6 and 2.14")


class JoinInternals:
    """The `Join` behind `model.join()`, which takes no optimizer and has no public switches."""

    @_of_join
    def __init__(self, join: Any) -> None:
        self.join = join
        self.model = join._joinables[0]
        self.hooks = join._join_hooks
        self.lets_ranks_leave = join._enable and not join._throw_on_early_termination

    @staticmethod
    @_of_join
    def config_of(model: Any) -> object:
        """An object that each new `Join` of this model replaces."""
        return model._join_config

    @_of_join
    def raise_when_a_rank_leaves(self, value: bool) -> None:
        self.join._throw_on_early_termination = value
        self.join._set_joinable_configs()

    @_of_join
    def wrap_leaving(self, wrapper: Callable[..., None]) -> None:
        """The rank that leaves then raises through `wrapper(function)`."""
        leave = self.join._notify_procs_to_terminate
        self.join._notify_procs_to_terminate = functools.partial(wrapper, leave)

    @_of_join
    def unwrap_leaving(self) -> None:
        del self.join._notify_procs_to_terminate
