"""The exceptions that reach users as a message, without a traceback."""


class InputError(ValueError):
    """A setting, argument or file cannot be used. The message names the cause."""


class Unavailable(InputError):
    """The accurate operator lacks something. A run leaves out the rows that need it."""
