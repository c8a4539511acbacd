"""The package's own warning and error."""


class AdaPGWarning(UserWarning):
    """A run stopped unconverged, or is going wrong in a way that the message explains."""


class NonFiniteError(FloatingPointError, RuntimeError):
    """The loss or gradient is NaN or infinite, and no shorter step cures it.

    The parameters and the optimizer's state are finite when this is raised.
    """
