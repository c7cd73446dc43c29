"""What cumulax raises and warns of. Bad input is a plain `ValueError`."""


class FilterError(RuntimeError):
    """A path could not be filtered or simulated to its end."""


class AccuracyWarning(UserWarning):
    """The result is finite, but there is reason not to trust it."""
