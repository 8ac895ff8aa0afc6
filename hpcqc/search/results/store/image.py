"""A file in memory whose long runs of zeros take none, so that it can lay out datasets that no one rank could hold."""

import io
from pathlib import Path
from typing import Any

from hpcqc.runtime.files import atomic

_LONG_BYTES = 1 << 16


class SparseImage(io.RawIOBase):
    def __init__(self) -> None:
        self._writes: list[tuple[int, int, bytes | None]] = []  # where, how long, and what, unless it is zeros
        self._position = self._size = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def write(self, buffer: Any) -> int:
        content = bytes(buffer)
        length = len(content)
        is_long_blank = length > _LONG_BYTES and content == bytes(length)
        self._writes.append((self._position, length, None if is_long_blank else content))
        self._size = max(self._size, self.seek(length, io.SEEK_CUR))
        return length

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        first = self._position
        view[:] = bytes(len(view))
        for start, length, content in self._writes:
            low = max(start, first)
            high = min(start + length, first + len(view))
            if low < high:
                view[low - first : high - first] = content[low - start : high - start] if content else bytes(high - low)
        return self.seek(len(view), io.SEEK_CUR) - first

    def write_draft(self, path: Path) -> Path:
        """Write a draft of the path, with the zeros too, so that a full disk shows now."""
        draft = atomic.write_draft(path, b"")
        with atomic.writing(path):
            try:
                with draft.open("r+b") as file:
                    for start, length, content in self._writes:
                        file.seek(start)
                        file.write(content or bytes(length))
                    file.truncate(self._size)
            except OSError:
                atomic.discard(draft)
                raise
        return draft
