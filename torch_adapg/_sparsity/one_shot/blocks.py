"""Lets a forward pass skip the blocks that are finished, by returning their stored output.

The model's own code still runs around the blocks, so masks, positions and caches need no care.
Skipping is right if each block of a list feeds only the next. The caller checks that.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from ..._compat import map_tensors
from ..._structure.layers import enclosing_names


@dataclass
class Finish:
    """How far the passes over one batch have come in one list of blocks."""

    blocks: set[nn.Module]
    last: nn.Module
    output: Any


Memory = dict[str, Finish]  # The keys are the names of the lists.


class Blocks:
    """The modules of the outermost lists, and of inner lists whose modules are of one class."""

    def __init__(self, model: nn.Module) -> None:
        self._lists: dict[str, list[nn.Module]] = {}
        for name, module in model.named_modules():
            is_list = isinstance(module, (nn.ModuleList, nn.Sequential))
            if is_list and not isinstance(module, ParametrizationList):
                is_inner = any(outer in self._lists for outer in enclosing_names(name))
                if not is_inner or len(set(map(type, module))) == 1:
                    self._lists[name] = [each for each in module if isinstance(each, nn.Module)]

    def forget(self, names: Any) -> None:
        """Run all the blocks of these lists from now on."""
        self._lists = {name: each for name, each in self._lists.items() if name not in names}

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Watch one pass, and forget each list with a block that runs more than once."""
        calls = Counter[nn.Module]()

        def counted(name: str, block: nn.Module, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
            calls[block] += 1
            return forward(*args, **kwargs)

        with self._wrapped(counted):
            yield
        self.forget([name for name, each in self._lists.items() if any(calls[b] > 1 for b in each)])

    @contextmanager
    def skipping(self, memory: Memory, is_finished: Callable[[], bool]) -> Iterator[None]:
        """For one pass. A block that ends while `is_finished()` is added to the memory."""
        scratch = {name: _cloned(finish.output) for name, finish in memory.items()}

        def skipped(name: str, block: nn.Module, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
            finish = memory.get(name)
            if finish is not None and block in finish.blocks:
                return _cloned(finish.output) if block is finish.last else scratch[name]
            output = forward(*args, **kwargs)
            if is_finished():
                for inner in [each for each in memory if name in enclosing_names(each)[1:]]:
                    del memory[inner]
                earlier = finish.blocks if finish else set()
                memory[name] = Finish(earlier | {block}, block, _cloned(output))
            return output

        with self._wrapped(skipped):
            yield

    @contextmanager
    def _wrapped(self, wrapper: Callable[..., Any]) -> Iterator[None]:
        with ExitStack() as stack:
            for name, blocks in self._lists.items():
                for block in dict.fromkeys(blocks):
                    own = vars(block)
                    if "forward" in own:  # As under accelerate's hooks.
                        stack.callback(own.__setitem__, "forward", own["forward"])
                    else:
                        stack.callback(own.pop, "forward")
                    own["forward"] = partial(wrapper, name, block, block.forward)
            yield


def _cloned(output: Any) -> Any:
    return map_tensors(Tensor.clone, output)
