"""Which files in a folder for Quandary are ours to replace.

Users keep their own configurations and gates there, under the usual names, and they edit ours. A gate's file allows no
comment, so our configurations list the checksums of all that was written with them.
"""

import hashlib
import itertools
import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from hpcqc.runtime.files import atomic

_log = logging.getLogger(__name__)

_SEAL = b"# An export replaces only the files that still have these checksums: "
_SEAL_LINE = re.compile(re.escape(_SEAL) + rb"(.*)\n")
_UNSEALED = b"# What params.dat means. In ns and GHz; run Quandary in this folder.\n"  # began a config.cfg with no seal


def _checksum(path: Path, content: bytes) -> bytes:
    """Of the name too, since a user's own gate may be the same as ours."""
    return hashlib.sha256(path.name.encode() + _SEAL_LINE.sub(b"", content)).hexdigest()[:12].encode()


def sealed(path: Path, configuration: bytes, companions: Mapping[Path, bytes]) -> bytes:
    checksums = itertools.starmap(_checksum, {path: configuration, **companions}.items())
    return configuration + _SEAL + b" ".join(checksums) + b"\n"


def _content(path: Path) -> bytes:
    """Nothing, of what cannot be a file of ours."""
    with suppress(OSError):
        if path.is_file() and not path.is_symlink():
            return path.read_bytes()
    return b""


def _numbered(path: Path, mark: str) -> Iterator[Path]:
    return (path.with_stem(f"{path.stem}.{mark}{count if count > 1 else ''}") for count in itertools.count(1))


class QuandaryFolder:
    def __init__(self, path: Path, overwrite: bool) -> None:
        self._path = path
        configurations = [*path.glob("config*.cfg"), *path.glob("config*.toml")] if overwrite else []
        seals = [line for one in configurations for line in _SEAL_LINE.findall(_content(one))]
        self._checksums = b" ".join(seals).split()
        earlier = _content(path / "config.cfg") if overwrite else b""
        named = re.findall(r"\./((?:gate|initial|target)\.dat)", earlier.decode(errors="replace"))
        self._unsealed = {"config.cfg", *named} if earlier.startswith(_UNSEALED) else set()

    def place(self, name: str) -> Path:
        """Where our file of this name can go with nothing lost."""
        path = self._path / name
        if name in self._unsealed and (content := _content(path)):
            copy = next(one for one in _numbered(path, "old") if not os.path.lexists(one))
            atomic.replace_file(copy, content)
            _log.warning("%s is an earlier release's, and may have your changes, so it is kept as %s", path, copy.name)
            return path
        free = next(filter(self._is_free, itertools.chain([path], _numbered(path, "hpcqc"))))
        if free != path:
            _log.warning("%s is left as it is, and the one that goes with this pulse is %s", path, free.name)
        return free

    def _is_free(self, path: Path) -> bool:
        return not os.path.lexists(path) or _checksum(path, _content(path)) in self._checksums
