"""`torch.distributed.checkpoint` loads just the keys that a fresh optimizer offers.

A fresh AdaPG with no options offers those of mini-batch steps. So once a proof has given it other
steps, its checkpoint has blanks under those keys, and its real buffers once more in a tuple of each
group, which is loaded whole. No memory is copied for that tuple, and `torch.save` writes it once.

A tuple would hold the shards of one rank alone. So shards of the last point and gradient travel in
the place of two blanks, and a method that has more buffers than those starts them anew.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._distributed import is_flat_shard, is_sharded
from .._methods.minibatch.buffers import MiniBatchBuffers
from .state_dict import MASK

STAND_INS = {"last_gradient": "gradient_average", "last_point": "mean_square"}


def fit_to_fresh_optimizer(
    group: dict[str, Any],
    states: dict[Any, dict[str, Any]],
    like: Sequence[Tensor] | Mapping[str, Tensor],
    *,
    may_be_sharded: bool = False,
) -> None:
    """Give a saved group and its states a fresh optimizer's keys. `like` has the parameters."""
    carried: list[dict[str, Tensor]] = []
    for key in group["params"]:
        state = states.get(key)
        if not state:
            carried.append({})
            continue
        blanks = _blanks(like[key], has_prox=bool(group["prox"]))
        # `set_state_dict` takes a key that it did not offer only for a tensor with a dimension.
        own = {name: torch.atleast_1d(state[name]) for name in _own_buffers(state, blanks)}
        has_shards = is_sharded(like[key]) or is_flat_shard(like[key])
        standing_in = STAND_INS if has_shards or may_be_sharded else {}
        states[key] = blanks | state | own | {to: state[name] for name, to in standing_in.items()}
        others = {name: tensor for name, tensor in own.items() if name not in standing_in}
        carried.append({} if has_shards else others)
    group["run"] = group["run"] | {"buffers": tuple(carried)}


def carried_states(groups: list[dict[str, Any]], states: dict[Any, Any]) -> dict[Any, Any]:
    """The states, with the buffers that only the groups' tuples have brought."""
    states = dict(states)
    for group in groups:
        run = group.get("run")
        buffers = run.get("buffers", ()) if type(run) is dict else ()
        for key, carried in zip(group["params"], buffers):
            state = states.get(key)
            if state:
                lent = {name: state[to] for name, to in STAND_INS.items() if to in state}
                states[key] = lent | (carried or {}) | state
    return states


def _own_buffers(state: dict[str, Any], blanks: dict[str, Any]) -> list[str]:
    tensors = (name for name, value in state.items() if isinstance(value, Tensor))
    return [name for name in tensors if name not in blanks and name != MASK]


def _blanks(like: Tensor, has_prox: bool) -> dict[str, Any]:
    """Placeholders for the mini-batch buffers. Those of one shape and dtype share memory."""
    blanks = MiniBatchBuffers.fresh(like, has_prox)
    shared: dict[Any, Tensor] = {}
    for key, value in blanks.items():
        if isinstance(value, Tensor):
            blanks[key] = shared.setdefault((value.shape, value.dtype), value)
    return blanks
