"""The one exception that means "the input is at fault"."""


class InputError(ValueError):
    """Bad input. The message names the file or argument, the cause and the remedy."""
