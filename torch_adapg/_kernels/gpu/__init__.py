"""The Triton kernels, and their launch. Triton is imported only once one of them is needed."""

from .availability import applies, is_in_use, passes
from .launcher import DTYPES, launch, matrix_of, why_not
