"""The warnings that the package issues."""


class ConvergenceWarning(UserWarning):
    """A result may not be what was asked for. The message names the cause and the remedy."""
