"""Writing pictures, without replacing one that the user has made or changed.

Editors keep a picture's metadata, and a paper keeps that of its figures. So the name of its creator does not show
that a picture is unchanged. Instead, each picture carries a checksum of its other bytes.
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
# The checksum goes just before each format's ending, so that no offset in the file moves.
_ENDINGS = {"png": b"\0\0\0\0IEND", "pdf": b"startxref", "svg": b"</svg>"}


def format_of(path: Path) -> str:
    """Return "png", "pdf" or "svg", by the path's suffix."""
    form = path.suffix.lower().removeprefix(".")
    if form not in _ENDINGS:
        raise InputError(f"{path}: the figure's format is unknown. End its name with .png, .pdf or .svg.")
    return form


def require_free(path: Path, overwrite: bool) -> None:
    """Refuse a path where a picture cannot be written, or would replace something of the user's."""
    form = format_of(path)
    with atomic.writing(path):
        may_exist = overwrite or (path.is_file() and _is_as_drawn(path.read_bytes(), form))
    remedies = "It is not a picture as hpcqc left it. Replace it with --overwrite, or choose another path."
    atomic.require_usable(path, may_exist, remedies)


def write(path: Path, image: bytes, overwrite: bool) -> None:
    require_free(path, overwrite)
    form = format_of(path)
    comment = _comment(_checksum(image), form)
    body, ending, rest = image.rpartition(_ENDINGS[form])
    atomic.replace_file(atomic.followed(path), body + comment + ending + rest)


def _is_as_drawn(image: bytes, form: str) -> bool:
    match = _CHECKSUM.search(image)
    if match is None:
        return False
    stored = match[1]
    without_comment = image.replace(_comment(stored, form), b"")
    return _checksum(without_comment) == stored


def _checksum(image: bytes) -> bytes:
    return hashlib.sha256(image).hexdigest().encode()


def _comment(checksum: bytes, form: str) -> bytes:
    """Return the checksum as a comment in the picture's format. In a PNG file, that is a text chunk."""
    if form == "pdf":
        return b"%% %s %s\n" % (_KEY, checksum)
    if form == "svg":
        return b"<!-- %s %s -->\n" % (_KEY, checksum)
    text = _KEY + b"\0" + checksum
    chunk = b"tEXt" + text
    return struct.pack(">I", len(text)) + chunk + struct.pack(">I", zlib.crc32(chunk))
