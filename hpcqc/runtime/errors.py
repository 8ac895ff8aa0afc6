"""The one error that is the user's to mend, and the mark of a warning that needs no mending."""

from collections.abc import Iterator
from contextlib import contextmanager

NOTE = {"label": "note"}  # as a log record's `extra`


class Remark(str):
    """Among the warnings that a job collects, one that needs no mending."""


def label_of(warning: str) -> dict[str, str] | None:
    return NOTE if isinstance(warning, Remark) else None


class InputError(ValueError):
    """Bad input or environment. The message gives the place, the cause and the fix."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file, key or case in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None
