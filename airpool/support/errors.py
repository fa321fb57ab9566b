"""The one exception that means "the input is at fault"."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The error that airpool raises for a bad scenario, file, argument or plug-in.

    It is a `ValueError`. The command line prints its message and exits with status 2.

    Parameters
    ----------
    message : str
        The cause, and a remedy.

    Examples
    --------
    >>> import airpool
    >>> try:
    ...     airpool.load_scenario("quickstart", {"rounds": -1})
    ... except airpool.InputError as error:
    ...     print("rounds" in str(error))
    True
    """


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put `where` in front of the message of any `InputError` that the block raises.

    If a user's own exception caused the error, it stays as the cause.
    """
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__
