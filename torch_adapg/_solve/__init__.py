"""`solve`, and the methods that need f as a function: Newton's, batches, and gradients."""

from .api import solve

__all__ = ["solve"]
