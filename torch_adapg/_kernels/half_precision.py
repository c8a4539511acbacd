"""A half-precision weight and a 16-bit remainder, which together have the precision of float32.

The remainder counts in units of 2⁻¹⁶ of the weight's last place. So when someone else writes the
weight, the stale remainder is under half a rounding of the new value.
"""

import torch
from torch import Tensor

HALF_DTYPES = torch.bfloat16, torch.float16
EXPONENT_BITS = 0x7F800000
UNITS = 2**16


def wide_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float32 if dtype in HALF_DTYPES else dtype


def widened(weight: Tensor, remainder: Tensor) -> Tensor:
    wide = weight.float()
    return wide.addcmul_(_unit(wide, weight.dtype), remainder)


def narrowed(wide: Tensor, dtype: torch.dtype, remainder_dtype: torch.dtype) -> list[Tensor]:
    """The weight, which is the nearest finite value, and the remainder."""
    largest = torch.finfo(dtype).max
    wide = wide.clamp(-largest, largest)
    weight = wide.to(dtype)
    if torch.compiler.is_compiling():  # Inductor would drop a cast there and back.
        place = _unit(wide, dtype) * UNITS
        weight = ((wide / place).round() * place).nan_to_num()
    rounded = weight.float()
    weight = weight.to(dtype)
    wide.sub_(rounded).div_(_unit(rounded, dtype)).nan_to_num_()  # Zero gives 0/0.
    return [weight, wide.round_().clamp_(-UNITS // 2, UNITS // 2 - 1).to(remainder_dtype)]


def _unit(rounded: Tensor, dtype: torch.dtype) -> Tensor:
    limits = torch.finfo(dtype)
    power_of_two = rounded.view(torch.int32).bitwise_and(EXPONENT_BITS).view(torch.float32)
    if dtype is torch.float16:  # Real weights reach its subnormal numbers, which are evenly spaced.
        power_of_two.clamp_(min=limits.tiny)
    return power_of_two.mul_(limits.eps / UNITS)
