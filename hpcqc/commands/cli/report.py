"""Figures as text or JSON, on stdout."""

import json
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from hpcqc.runtime.mpi.launcher import launched_size
from hpcqc.search.results.text import Figures

_PIECE_BYTES, _DRAIN_SECONDS = 4000, 0.1


def emit(figures: Figures, as_json: bool, as_text: Callable[[Figures], str]) -> None:
    text = json.dumps(_finite(figures)) if as_json else as_text(figures)
    # Open MPI 5 forwards a long text in pieces, and mislays one if a line on stderr overtakes the next.
    pause = _DRAIN_SECONDS if launched_size()[1] > 1 and len(text.encode(errors="replace")) > _PIECE_BYTES else 0
    time.sleep(pause)
    print(f"{text}\n", end="", flush=True)  # In one write, or mpirun may put a line of stderr before the newline.
    time.sleep(pause)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
