"""What a command gives back: figures on stdout, messages on stderr, and an exit code."""

import enum
import json
import math
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

from hpcqc.runtime.mpi.launcher import launched_size

# Open MPI 5 forwards a longer text in pieces, and mislays one if a line on stderr overtakes the next.
_PIECE_BYTES = 4000
_DRAIN_SECONDS = 0.1


class Exit(enum.IntEnum):
    DONE = 0
    FAULT = 1
    BAD_INPUT = 2
    MISSED = 3
    STOPPED = 75


def emit(figures: Mapping[str, Any], as_json: bool, as_text: Callable[[Mapping[str, Any]], str]) -> None:
    """Print the figures on stdout, as one JSON object or as the text that `as_text` makes of them."""
    text = json.dumps(_with_nulls(figures)) if as_json else as_text(figures)
    _, processes = launched_size()
    comes_in_pieces = processes > 1 and len(text.encode(errors="replace")) > _PIECE_BYTES
    pause = _DRAIN_SECONDS if comes_in_pieces else 0
    time.sleep(pause)
    print(f"{text}\n", end="", flush=True)  # In one write, or mpirun may put a line of stderr before the newline.
    time.sleep(pause)


def tell(message: str) -> None:
    """Print a message for the user on stderr."""
    print(message, file=sys.stderr, flush=True)


def _with_nulls(value: Any) -> Any:
    """Replace each NaN and infinity by None, since JSON has neither."""
    if isinstance(value, Mapping):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_nulls(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
