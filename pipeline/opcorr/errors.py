"""The exceptions that reach users as a message, without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A setting, argument or file cannot be used. The message names the cause."""


class Unavailable(InputError):
    """The accurate operator lacks something. A run leaves out the rows that need it."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the config key, flag or file that is behind a problem before its message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{source}: {error.filename}: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
