"""Linear operators: the A of `solve` and of AdaAMA, and sparse design matrices for closures."""

from ._base import Function, Stack
from ._matrix import Matrix
from ._stencils import Convolution, Difference

__all__ = ["Convolution", "Difference", "Function", "Matrix", "Stack"]
