"""Which pictures are ours to replace.

Editors keep a picture's metadata, and a paper keeps that of its figures. So the name of its creator does not tell, and
each picture carries a checksum of its other bytes.
"""

import hashlib
import re
import struct
import zlib
from pathlib import Path

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files import atomic

_KEY = b"hpcqc-checksum"
_CHECKSUM = re.compile(_KEY + rb"[\0 ]([0-9a-f]{64})")
# What the checksum stands before. It is last in each format, so no offset in the file moves.
_ENDINGS = {"png": b"\0\0\0\0IEND", "pdf": b"startxref", "svg": b"</svg>"}


def format_of(path: Path) -> str:
    form = path.suffix.lower().removeprefix(".")
    if form not in _ENDINGS:
        raise InputError(f"{path}: the figure's format is unknown. End its name with .png, .pdf or .svg.")
    return form


def require_free(path: Path, overwrite: bool) -> None:
    """That a picture can be written there, with nothing of the user's lost."""
    form = format_of(path)
    with atomic.writing(path):
        may_exist = overwrite or (path.is_file() and _is_as_drawn(path.read_bytes(), form))
    remedies = "It is not a picture as hpcqc left it. Replace it with --overwrite, or choose another path."
    atomic.require_usable(path, may_exist, remedies)


def write(path: Path, image: bytes, overwrite: bool) -> None:
    require_free(path, overwrite)
    form = format_of(path)
    body, ending, rest = image.rpartition(_ENDINGS[form])
    atomic.replace_file(atomic.followed(path), body + _comment(_checksum(image), form) + ending + rest)


def _is_as_drawn(image: bytes, form: str) -> bool:
    found = _CHECKSUM.search(image)
    return found is not None and _checksum(image.replace(_comment(found[1], form), b"")) == found[1]


def _checksum(image: bytes) -> bytes:
    return hashlib.sha256(image).hexdigest().encode()


def _comment(checksum: bytes, form: str) -> bytes:
    if form == "pdf":
        return b"%% %s %s\n" % (_KEY, checksum)
    if form == "svg":
        return b"<!-- %s %s -->\n" % (_KEY, checksum)
    text = _KEY + b"\0" + checksum
    return struct.pack(">I", len(text)) + b"tEXt" + text + struct.pack(">I", zlib.crc32(b"tEXt" + text))
