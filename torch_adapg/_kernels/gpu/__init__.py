"""The Triton kernels, and their launch. Triton is imported only once one of them is asked for."""

from .launcher import DTYPES, is_in_use, launch, require_agreement, why_not
