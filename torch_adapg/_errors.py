"""The package's own warning and error, and what it makes of other errors."""

import inspect
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import cast

import torch

# Domain errors that have no class of their own, from `torch.distributions`, torch's losses,
# Python's `math`, NumPy, SciPy and GPyTorch.
OUTSIDE_THE_DOMAIN = re.compile(
    "to satisfy the constraint|to be within the support|is not defined when low"
    "|input should be between 0 and 1|var has negative entry"
    "|math (domain|range) error|expected a (positive|nonnegative) input"
    "|not positive definite|Singular matrix|must not contain infs or NaNs"
)
_muted = ContextVar("torch_adapg.muted", default=False)


class AdaPGWarning(UserWarning):
    """A run stopped unconverged, or is going wrong in a way that the message explains.

    Examples:
        >>> import warnings
        >>> import torch
        >>> from torch_adapg import AdaPGWarning, solve
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", AdaPGWarning)
        ...     solve(lambda x: (x.exp() - 5 * x).sum(), torch.zeros(1), max_steps=1)
        Traceback (most recent call last):
        torch_adapg._errors.AdaPGWarning: ...did not converge...
    """


class NonFiniteError(FloatingPointError, RuntimeError):
    """The loss or gradient is NaN or infinite, and no shorter step cures it.

    The parameters and the optimizer's state are finite when this is raised.

    Examples:
        >>> import torch
        >>> from torch_adapg import NonFiniteError, solve
        >>> try:
        ...     solve(lambda x: x.log().sum(), torch.zeros(1))
        ... except NonFiniteError:
        ...     print("f is not finite at the start")
        f is not finite at the start
    """


def warn(message: str) -> None:
    """Issue an `AdaPGWarning` that points at the user's line."""
    if not _muted.get():
        warnings.warn(message, AdaPGWarning, stacklevel=level_of_user())


@contextmanager
def muted() -> Iterator[None]:
    """Silence our warnings in this thread. A warning filter would silence the whole process."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


@contextmanager
def without_warning(pattern: str) -> Iterator[None]:
    """Hide a warning of torch's. Unlike `catch_warnings`, this is safe in several threads."""
    filters = cast(list, warnings.filters)
    entry = ("ignore", re.compile(pattern), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        if entry in filters:
            filters.remove(entry)


def is_failed_factorization(error: Exception) -> bool:
    return isinstance(error, torch.linalg.LinAlgError)  # type: ignore[attr-defined]


def is_domain_error(error: Exception) -> bool:
    """Whether an error from f says only that the point is outside its domain."""
    return is_failed_factorization(error) or bool(OUTSIDE_THE_DOMAIN.search(str(error)))


def level_of_user() -> int:
    """The `stacklevel` at which the caller's warning names a line outside us and torch."""
    frames = traceback.walk_stack(inspect.currentframe())
    names = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    internal = __package__, "torch", "contextlib"
    return next((level for level, name in enumerate(names) if name not in internal), 1)
