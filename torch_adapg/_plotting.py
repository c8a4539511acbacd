"""Access to matplotlib, which is optional."""

from typing import Any


def axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: install the extra 'plot'") from error
    return pyplot.subplots(layout="constrained")[1]
