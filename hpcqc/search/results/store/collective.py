"""Each rank writes its own rows of datasets that the root has laid out.

Collectively through h5py's mpio driver where there is one, and else by a gather. The root has already written
every byte once, so a full disk shows there, where it is easy to handle, and both ways give the same file.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcqc.runtime.files.atomic import writing
from hpcqc.runtime.mpi.ranks import Ranks

_LONGEST_PATH = 220  # bytes; Open MPI overflows on a longer one


class _RankRows(NamedTuple):
    """One rank's part of some datasets: these rows, and this range of the last axis."""

    rows: list[int]
    last: slice
    data: Mapping[str, NDArray[Any]]

    def write_to(self, file: h5py.File) -> None:
        if not self.rows:
            return
        index = self.rows if self.last == slice(None) else (self.rows, ..., self.last)
        for name, values in self.data.items():
            file[name][index] = values


def writes_collectively() -> bool:
    """Whether to write through MPI-IO. HPCQC_IO=gather is for file systems on which MPI-IO is slow or broken."""
    return bool(h5py.get_config().mpi) and os.environ.get("HPCQC_IO") != "gather"


def lay_out(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: type, units: str) -> None:
    """Create a contiguous dataset of zeros. Filling it in later changes none of the file's structure."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    group.create_dataset(name, shape, dtype, dcpl=properties, fill_time="alloc").attrs["units"] = units


def write_rows(
    path: Path,
    draft: Path,
    ranks: Ranks,
    rows: Sequence[int],
    data: Mapping[str, NDArray[Any]],
    last: slice = slice(None),
) -> None:
    """Write data[name][i] to row rows[i] of each dataset in the draft of `path`. `rows` ascends, and may be empty.

    The data may be for only a range of the `last` axis. Without the driver, ranks then take turns at the root.

    Open MPI names its own locks after the file, and a kill leaves them behind. Under a draft's name they block
    no later run, and are cleared away with it.
    """
    # MPI-IO takes what comes before a colon for a file system's name.
    is_plain = ":" not in str(draft) and len(os.fsencode(draft)) <= _LONGEST_PATH
    if ranks.size > 1 and ranks.broadcast(writes_collectively() and is_plain):
        with ranks.together(), writing(path), h5py.File(draft, "r+", driver="mpio", comm=ranks.comm) as file:
            for name, values in data.items():
                _write_collectively(file[name], rows, last, values)
        return
    local = _RankRows(list(rows), last, data)
    if last == slice(None):
        _write_on_root(path, draft, ranks, ranks.gather(local))
        return
    for rank in range(ranks.size):
        blocks = ranks.gather(local if rank == ranks.rank else None)
        _write_on_root(path, draft, ranks, [block for block in blocks if block is not None])


def _write_on_root(path: Path, draft: Path, ranks: Ranks, blocks: list[_RankRows]) -> None:
    with ranks.together(), writing(path):
        if ranks.is_root:
            # Through a stream, since HDF5 refuses a path that this process has open in another mode.
            with draft.open("r+b") as stream, h5py.File(stream, "r+") as file:
                for block in blocks:
                    block.write_to(file)


def _write_collectively(dataset: h5py.Dataset, rows: Sequence[int], last: slice, values: NDArray[Any]) -> None:
    """h5py's own indexing skips an empty write, which would leave the other ranks waiting."""
    in_file = dataset.id.get_space()
    in_file.select_none()
    corner = [0] * dataset.ndim
    corner[-1] = last.start or 0
    for row in rows:
        in_file.select_hyperslab((row, *corner[1:]), (1, *values.shape[1:]), op=h5py.h5s.SELECT_OR)
    buffer = np.ascontiguousarray(values if len(rows) else np.zeros(1), dataset.dtype)
    in_memory = h5py.h5s.create_simple(buffer.shape)
    if not len(rows):
        in_memory.select_none()
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    dataset.id.write(in_memory, in_file, buffer, dxpl=transfer)
