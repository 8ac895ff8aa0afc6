"""The arrays that a job takes from files or objects, kept so that a result needs neither."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from numpy.typing import NDArray

from hpcqc.runtime.errors import InputError, located

Item = TypeVar("Item")
Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Stored:
    """A source that has been read before: one array, or several by name."""

    content: NDArray[Any] | Arrays


@dataclass
class Reader:
    """Reads the sources of one job, and collects what it read and what the user should be told."""

    sources: Mapping[str, Any]  # by the job's key: a path, an object in memory, or a `Stored`
    read: dict[str, Stored] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def content(self, key: str, from_file: Callable[[Path], Any], from_object: Callable[[Any], Any]) -> Iterator[Any]:
        """Give the arrays of a key's source. An InputError, here or in the block, names the key and the file."""
        source = self.sources[key]
        with self.located(key):
            if isinstance(source, Stored):
                stored = source
            elif isinstance(source, Path):
                stored = Stored(from_file(source))
            else:
                stored = Stored(from_object(source))
            self.read[key] = stored
            yield stored.content

    def located(self, key: str) -> AbstractContextManager[None]:
        """Put the key, and its file if it has one, in front of any InputError raised inside."""
        source = self.sources[key]
        return located(f"{key}: {source}" if isinstance(source, Path) else key)


def for_each(key: str, values: list[Item], count: int, what: str) -> list[Item]:
    """Return a value for each of `count` qudits or controls, from a list of that many or of one."""
    if len(values) == count:
        return list(values)
    if len(values) == 1:
        return values * count
    raise InputError(f"{key}: has {len(values)} values for {count} {what}. Give one for each, or one for all.")
