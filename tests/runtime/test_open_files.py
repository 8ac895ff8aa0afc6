"""HDF5 files that the user has open in h5py."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpcqc
from hpcqc.runtime.errors import InputError


@contextmanager
def open_elsewhere(path, mode):
    program = f"import h5py; file = h5py.File({path!r}, {mode!r}); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        try:
            yield
        finally:
            process.communicate(b"\n")


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("holding", [h5py.File, open_elsewhere])
def test_an_open_result_is_read_and_replaced(holding, mode, swap3_path):
    expected = hpcqc.Result.load(swap3_path)
    with holding(shutil.copy(swap3_path, "open.h5"), mode):
        result = hpcqc.Result.load("open.h5")
        job = result.job.updated({"start.file": "open.h5", "start.seed": 7})
        assert np.array_equal(result.coefficients, expected.coefficients)
        assert np.array_equal(job.start(), expected.coefficients)
        hpcqc.optimize(job, "open.h5", overwrite=True)
    assert hpcqc.Result.load("open.h5").job.settings.start.seed == 7


def test_changes_that_are_not_flushed_yet_are_seen(swap3_path):
    with h5py.File(shutil.copy(swap3_path, "open.h5"), "r+") as file:
        halved = file["coefficients"][()] / 2
        del file["coefficients"]
        file["coefficients"] = halved
        assert np.array_equal(hpcqc.Result.load("open.h5").coefficients, halved)


def test_a_file_that_is_half_written_is_not_called_damaged(swap3_path):
    with open_elsewhere(shutil.copy(swap3_path, "open.h5"), "r+"):
        Path("open.h5").write_bytes(swap3_path.read_bytes()[:3000])
        with pytest.raises(InputError, match="open for writing"):
            hpcqc.Result.load("open.h5")
