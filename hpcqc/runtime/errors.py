"""The error that is the user's to mend, and the label of a warning that needs no mending."""

from collections.abc import Iterator
from contextlib import contextmanager

NOTE = {"label": "note"}  # As a log record's `extra`, it prints the record as a note instead of a warning.


class Remark(str):
    """A message among a job's warnings that needs no mending, and is printed as a note."""


def label_of(warning: str) -> dict[str, str] | None:
    """Return the `extra` with which to log one of a job's warnings."""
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
