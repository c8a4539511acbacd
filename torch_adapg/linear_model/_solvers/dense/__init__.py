"""The inner solver for dense solutions, made of large matrix products."""

from .matrix_products import MatrixProducts

__all__ = ["MatrixProducts"]
