"""The error for input that a user can correct."""


class InputError(ValueError):
    """Bad input. The message names the place and the cause, and commands exit 2 on it."""
