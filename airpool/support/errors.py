"""The one exception that means "the input is at fault"."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the cause and a remedy; the command exits with status 2."""


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put `where` in front of an input error. A user's own exception stays as its cause."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__
