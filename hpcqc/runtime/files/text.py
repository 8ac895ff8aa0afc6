"""Reading a file as bytes, as UTF-8 text or as TOML, with messages that name the cause of a failure."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_TEXT_BYTES, describe_bytes

# UTF-16 without a byte-order mark, and many binary files, are valid UTF-8 but for these.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
# What word processors make of spaces and minus signs, and the marks that leave no trace on the screen.
_TYPOGRAPHY = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})
_NOT_UTF_8 = (
    'is not text in UTF-8. If it is the file that you meant, save it in that encoding, which spreadsheets call "CSV '
    'UTF-8".'
)


def _unreadable(error: OSError | ValueError) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError("no such file. Check the path; those in a job are relative to the job's file.")
    if isinstance(error, IsADirectoryError):
        return InputError("this is a folder. Name a file.")
    return InputError(f"cannot be read ({getattr(error, 'strerror', None) or error}). Check the path.")


def read_start(path: Path, count: int) -> bytes:
    """Return the file's first `count` bytes."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except (OSError, ValueError) as error:
        raise _unreadable(error) from None


def read_text(path: Path) -> str:
    """Return the text of a UTF-8 file, with plain newlines, spaces and minus signs."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            text = file.read(MAX_TEXT_BYTES + 1)
    except UnicodeDecodeError:
        raise InputError(_NOT_UTF_8) from None
    except (OSError, ValueError) as error:
        raise _unreadable(error) from None
    if len(text) > MAX_TEXT_BYTES:
        raise InputError(f"is larger than the limit for text, {describe_bytes(MAX_TEXT_BYTES)}. Save arrays as .npy.")
    if _CONTROL_CHARACTERS.search(text):
        raise InputError(_NOT_UTF_8)
    return text.translate(_TYPOGRAPHY)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (RecursionError, ValueError) as error:
        raise InputError(f"is not valid TOML: {error}. {_toml_advice(text, str(error))}") from None


def _toml_advice(text: str, complaint: str) -> str:
    """Return a sentence on how to mend the line that tomllib complains of."""
    line = ""
    if line_number := re.search(r"at line (\d+)", complaint):
        line = text.split("\n")[int(line_number[1]) - 1]
        line = line.partition("#")[0].strip()
    if re.search(r"=\s*-?\d+,\d", line):
        return f"Write the number in `{line}` with a decimal point."
    if re.search("[“”‘’]", line):
        return f'Write the quotes in `{line}` as plain ones: ".'
    if "\\" in line:
        return f"Write the path in `{line}` with forward slashes, or in single quotes."
    rule = 'each line is a [table], a key = value with text in "quotes", or a # comment.'
    return f"Mend `{line[:80]}`: {rule}" if line else rule
