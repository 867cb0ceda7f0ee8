"""The package's own warnings."""


class HkopaWarning(UserWarning):
    """It tells them from other libraries', which the command line does not print."""
