"""Run under a release, in an empty folder, it leaves pulses of jobs whose basis is open, in every form."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import hpcqc

JOBS = {
    "default": """
system = { essential = 3, frequency_ghz = 4.8, self_kerr_ghz = 0.3 }
target = { gate = "x", duration_ns = 160 }
pulse = { max_amplitude_mhz = 12 }
""",
    # Too short for its goal, so a search that may refine the basis does.
    "refined": """
system = { essential = 2, frequency_ghz = 4.8, self_kerr_ghz = 0.22, more_levels = false }
target = { gate = "x", duration_ns = 24 }
pulse = { max_amplitude_mhz = 10 }
optimizer = { max_iterations = 150 }
""",
}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        (folder := Path(name)).mkdir()
        (folder / "job.toml").write_text(JOBS[name].lstrip())
        result = hpcqc.optimize(hpcqc.Job.load(folder / "job.toml"), folder / "result.h5")
        (folder / "figures.json").write_text(json.dumps(result.summary()))
        np.save(folder / "vector.npy", result.coefficients)
        for form, file in (("npz", "export.npz"), ("coefficients", "export.txt")):
            arguments = ["export", folder / "result.h5", "--format", form, "-o", folder / file, "--rate-ghz", "1"]
            subprocess.run([sys.executable, "-m", "hpcqc", *arguments], check=True)
