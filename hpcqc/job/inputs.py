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

    sources: Mapping[str, Any]
    read: dict[str, Stored] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def content(self, key: str, from_file: Callable[[Path], Any], from_object: Callable[[Any], Any]) -> Iterator[Any]:
        """The source's arrays. A complaint about them, here or in the block, names the key and the file."""
        source = self.sources[key]
        with self.located(key):
            if not isinstance(source, Stored):
                source = Stored(from_file(source) if isinstance(source, Path) else from_object(source))
            self.read[key] = source
            yield source.content

    def located(self, key: str) -> AbstractContextManager[None]:
        return located(f"{key}: {source}" if isinstance(source := self.sources[key], Path) else key)


def for_each(key: str, values: list[Item], count: int, what: str) -> list[Item]:
    """One value for each qudit or control, from that many or from one."""
    if len(values) not in (1, count):
        raise InputError(f"{key}: has {len(values)} values for {count} {what}. Give one for each, or one for all.")
    return values * (count // len(values))
