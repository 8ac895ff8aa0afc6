"""Files as bytes and as text, in whatever encoding an editor or a spreadsheet chose."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from hpcqc.errors import InputError
from hpcqc.limits import MAX_TEXT_BYTES, describe_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
# What word processors make of spaces and minus signs, and the marks that leave no trace on the screen.
_TYPOGRAPHY = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})


def unreadable(error: OSError | ValueError) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError("no such file. Check the path; those in a job are relative to the job's file.")
    if isinstance(error, IsADirectoryError):
        return InputError("this is a folder. Name a file.")
    return InputError(f"cannot be read ({getattr(error, 'strerror', None) or error}). Check the path.")


def read_start(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except (OSError, ValueError) as error:
        raise unreadable(error) from None


def read_text(path: Path) -> str:
    """The file's text, with newlines as \\n."""
    data = read_start(path, MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"is larger than the limit for text, {describe_bytes(MAX_TEXT_BYTES)}. Save arrays as .npy.")
    text = _decode(data)
    if text is None or _CONTROL_CHARACTERS.search(text):
        raise InputError("is not text in UTF-8, UTF-16 or Windows-1252. Check that it is the file that you meant.")
    return re.sub(r"\r+\n?", "\n", text.translate(_TYPOGRAPHY))


def _decode(data: bytes) -> str | None:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)]
    if not encodings and b"\0" in data:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (RecursionError, ValueError) as error:
        raise InputError(f"is not valid TOML: {error}. {_toml_advice(text, str(error))}") from None


def _toml_advice(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1].partition("#")[0].strip() if place else ""
    if re.search(r"=\s*-?\d+,\d", line):
        return f"Write the number in `{line}` with a decimal point."
    if re.search("[“”‘’]", line):
        return f'Write the quotes in `{line}` as plain ones: ".'
    if "\\" in line:
        return f"Write the path in `{line}` with forward slashes, or in single quotes."
    shown = f"Mend `{line[:80]}`: " if line else ""
    return shown + 'each line is a [table], a key = value with text in "quotes", or a # comment.'
