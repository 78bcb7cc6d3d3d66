"""The one exception that reaches users as a message, without a traceback."""


class InputError(ValueError):
    """A setting, argument or file cannot be used. The message names the cause."""
