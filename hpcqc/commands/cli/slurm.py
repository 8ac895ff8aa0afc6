"""Writes an sbatch script around an hpcqc command, and submits it."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.atomic import writing
from hpcqc.runtime.mpi.launcher import LIBRARY_ADVICE, launching_advice, srun_plugin
from hpcqc.runtime.mpi.library import library_version
from hpcqc.runtime.mpi.stopping import parse_time
from hpcqc.runtime.version import RELEASE

_DEFAULT_REQUEUES = 10
_WARNING_SECONDS = 60
_RESUMED_BY_FLAG = ("optimize", "hessian", "shortest", "calibrate")
# What Slurm and the launchers tell a job about itself; and among those names, what a site or a user sets for all jobs.
_OF_A_JOB = re.compile(
    r"(SLURMD?|PMIX|PALS|OMPI_COMM_WORLD)_.*|PMI_(RANK|SIZE|FD|PORT|ID|JOBID|LOCAL_.*|CONTROL_PORT|SHARED_SECRET)"
    r"|MPI_LOCAL(NRANKS|RANKID)|SRUN_CPUS_PER_TASK"
)
_FOR_ALL_JOBS = re.compile(
    r"SLURM_(CONF|CONF_SERVER|CLUSTERS|JWT|SACK_.*|HINT|MPI_TYPE|WAIT|TIME_FORMAT|DEBUG_FLAGS)|PMIX_(MCA_.*|.*PREFIX)"
)

_SCRIPT = """\
#!/bin/bash
# Written by `hpcqc submit`, of {release}. It can be edited, and given to sbatch again.
{directives}

cd {folder} || exit 2
launcher=({launcher})
command=({command})
restarts=${{SLURM_RESTART_COUNT:-0}}
{adjustments}
# Killing the other ranks when the first exits {stopped} would lose that code. After a crash, they get a while to end.
export SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=${{SLURM_WAIT:-30}}

# Slurm warns this shell before the time limit. Passed on, the signal makes the ranks save and exit {stopped}.
warned=
trap 'interrupted=yes warned=yes; kill -{signal} $!' USR1
"${{launcher[@]}}" {program} "${{command[@]}}" &
interrupted=yes
while [ "$interrupted" ]; do
  interrupted=
  wait $!
  status=$?
done
{correction}
if [ "$status" = {stopped} ] && [ "$restarts" -lt {requeues} ]; then
  echo "stopped and saved; requeueing, $((restarts + 1)) of at most {requeues} times" >&2
  scontrol requeue "{job}"
fi
exit "$status"
"""
_AFTER_HYDRA = """\
# MPICH's launcher can lose the exit code once it has passed on a signal. Resuming leaves finished work as it is.
[ "$warned:$status" != yes:0 ] || status={stopped}
"""


@dataclass(frozen=True)
class Submission:
    command: Sequence[str]  # hpcqc's arguments
    options: Sequence[str]  # sbatch's, as the user typed them
    launcher: str | None = None
    requeues: int | None = None

    def _value(self, name: str) -> str | None:
        values = [option.partition("=")[2] for option in self.options if option.startswith(f"--{name}=")]
        return values[-1] if values else None

    def all_options(self) -> list[str]:
        return [*self._own_options(Path.cwd()), *self.options]

    def script(self, stopped_status: int) -> str:
        folder, launcher, adjustments = Path.cwd(), self._launcher(), self._adjustments()
        name = Path(launcher[0]).name if launcher else None
        if name == "mpiexec.hydra":  # as Intel's mpirun would
            adjustments.append("export I_MPI_HYDRA_BOOTSTRAP=${I_MPI_HYDRA_BOOTSTRAP:-slurm}")
        signal = self._warning_signal(name)
        may_lose_status = bool(launcher) and signal == "USR1" and "Open MPI" not in (library_version() or "")
        return _SCRIPT.format(
            release=RELEASE,
            directives="\n".join(f"#SBATCH {line}" for line in _directives(self.all_options())),
            folder=_quoted(str(folder)),
            launcher=" ".join(map(_quoted, launcher)),
            signal=signal,
            correction=_AFTER_HYDRA.format(stopped=int(stopped_status)) if may_lose_status else "",
            program=f"{_quoted(sys.executable)} -m hpcqc",
            command=" ".join(map(_quoted, self.command)),
            adjustments="".join(f"{line}\n" for line in adjustments),
            stopped=int(stopped_status),
            # A job that is no array's may inherit those of the task that submitted it.
            job="${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" if self._value("array") else "$SLURM_JOB_ID",
            requeues=_DEFAULT_REQUEUES if self.requeues is None else self.requeues,
        )

    def _warning_signal(self, launcher: str | None) -> str:
        if self.command[0] not in (*_RESUMED_BY_FLAG, "campaign"):
            return "0"  # None. With nothing to save it would end the ranks, and MPICH's launcher would then exit 0.
        # MPICH's ch3 takes USR1 for its own launcher's notice of a dead rank. That launcher passes on no USR2.
        return "USR2" if launcher == "srun" else "USR1"

    def _own_options(self, folder: Path) -> list[str]:
        """The user's come after these, and so override them."""
        warning = _WARNING_SECONDS
        if (limit := self._value("time")) and limit.upper() not in ("UNLIMITED", "INFINITE", "0", "-1"):
            # Slurm may send the signal up to a minute early, which in a short job would be at once.
            warning = min(warning, int(parse_time(limit) - 90) // 4)
        log = "hpcqc-%A_%a.out" if self._value("array") else "hpcqc-%j.out"
        if "%" in str(folder):  # Slurm would expand it as part of the log's name.
            log = f"{str(folder).replace('%', '%%')}/{log}"
        options = [f"--job-name=hpcqc-{self.command[0]}", f"--output={log}", "--open-mode=append", "--requeue"]
        return [*options, f"--signal=B:USR1@{max(warning, 0)}"]

    def _counts(self) -> dict[str, str]:
        """Of nodes and tasks, by their options' names."""
        return dict(re.findall(r"(?:^| )--(nodes|n?tasks(?:-per-\w+)?)[= ](\S+)", " ".join(self.options)))

    def ranks(self) -> int:
        """The fewest that the options ask for."""
        counts = {name: int(found[0]) for name, text in self._counts().items() if (found := re.match(r"\d{1,9}", text))}
        each = counts.get("ntasks-per-node") or counts.get("tasks-per-node", 1)
        return counts.get("ntasks") or counts.get("nodes", 1) * each

    def require_mpi(self) -> None:
        """Refuse to hold many cores for one process."""
        if self.launcher is None and set(self._counts().values()) - {"1", "1-1"} and library_version() is None:
            raise InputError(
                f"mpi4py finds no MPI library, so the job would be one process. {LIBRARY_ADVICE} "
                "If only the compute nodes have one, give --launcher."
            )

    def _launcher(self) -> list[str]:
        if self.launcher is not None:
            try:
                words = shlex.split(self.launcher)
            except ValueError as error:
                raise InputError(f"--launcher: {error}. Give it as you would type it in a shell.") from None
            return [*map(_passing_signals, words[:1]), *words[1:]]
        library = library_version()
        if library is None:
            return []
        plugin, mpirun = srun_plugin(library), _mpirun()
        if plugin and (mpirun is None or plugin in _srun_plugins()):
            return ["srun", f"--mpi={plugin}"]
        if mpirun is None:
            raise InputError(f"{library} has no mpirun on PATH. {launching_advice(library)}")
        return [_passing_signals(mpirun)]

    def _adjustments(self) -> list[str]:
        lines = []
        if self.command[0] in _RESUMED_BY_FLAG and "--resume" not in self.command:
            lines.append('[ "$restarts" = 0 ] || command+=(--resume)')
        if (array := self._value("array")) is not None:
            tasks = re.fullmatch(r"(\d+)(?:-(\d+))?(?:%\d+)?", array)
            if self.command[0] != "campaign" or any(word.startswith("--shard") for word in self.command):
                raise InputError(
                    "--array: every task would do the same work. Use it with `campaign`, and without --shard, "
                    "which the script adds."
                )
            if tasks is None or int(tasks[2] or tasks[1]) < int(tasks[1]):
                raise InputError(f"--array: `{array}` is not a plain range. Write it like 0-7, or 0-7%2.")
            first, count = int(tasks[1]), int(tasks[2] or tasks[1]) - int(tasks[1]) + 1
            lines.append(f'command+=(--shard "$((SLURM_ARRAY_TASK_ID - {first}))/{count}")')
        return lines


def _quoted(word: str) -> str:
    """One line of text to bash. A newline inside quotes could otherwise start a line with #SBATCH."""
    if word.isprintable():
        return shlex.quote(word)
    data = word.encode(errors="surrogateescape")
    return (
        "$'"
        + "".join(chr(byte) if 32 <= byte < 127 and chr(byte) not in "'\\" else f"\\x{byte:02x}" for byte in data)
        + "'"
    )


def _directives(options: Sequence[str]) -> list[str]:
    """One option a line, with a separate value on its option's line."""
    lines: list[str] = []
    for word in options:
        if not word.isprintable():
            raise InputError(f"the Slurm option {word!r} holds a line break or control character. Remove it.")
        name, equals, value = word.partition("=") if word.startswith("--") else ("", "", word)
        if not re.fullmatch(r"[\w-]*", name):
            raise InputError(f"{word!r} is no sbatch option. Write it as --name=value.")
        if not re.fullmatch(r"[\w%@:,./+=-]*", value):
            value = '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
        if word.startswith("-"):
            lines.append(name + equals + value)
        else:
            lines[-1] += f" {value}"
    return lines


def _mpirun() -> str | None:
    """PyPI's MPI wheels put their own launcher beside the interpreter."""
    folders = str(Path(sys.executable).parent), None
    found = (shutil.which(name, path=folder) for folder in folders for name in ("mpirun", "mpiexec"))
    return next(filter(None, found), None)


def _passing_signals(launcher: str) -> str:
    """Intel's mpirun is a shell script, which dies of a signal that the mpiexec.hydra beside it passes on."""
    path = Path(shutil.which(launcher) or "")
    if path.name in ("mpirun", "mpiexec") and "Intel" in (library_version() or ""):
        return shutil.which("mpiexec.hydra", path=path.parent) or launcher
    return launcher


def _srun_plugins() -> str:
    try:
        listing = subprocess.run(["srun", "--mpi=list"], capture_output=True, text=True, timeout=10, check=False)
    except (OSError, subprocess.SubprocessError):
        return ""
    return listing.stdout + listing.stderr


def submit(script: str, submission: Submission) -> tuple[str | None, Path, str]:
    """Save the script in the working directory, and give it to sbatch.

    Returns the job's id, which --test-only has none of; the file; and whatever else sbatch said.
    """
    if shutil.which("sbatch") is None:
        raise InputError("sbatch was not found. Run this on a Slurm login node, or see the script with --dry-run.")
    path = _save_under_new_name(script, submission.command[0])
    # SBATCH_* variables override a script's lines, and only the command line overrides them.
    command = ["sbatch", "--parsable", *submission.all_options(), str(path)]
    answer = subprocess.run(command, capture_output=True, text=True, check=False, env=_environment())
    remarks = " ".join(answer.stderr.split())
    if answer.returncode:
        raise InputError(f"{path}: Slurm refused it ({remarks or answer.returncode}). Correct the Slurm options.")
    return answer.stdout.strip().partition(";")[0] or None, path, remarks


def _environment() -> dict[str, str]:
    """For sbatch, which passes all of it on. The new job's srun would take a parent job's variables for options."""
    environment = dict(os.environ)
    environment.pop("SBATCH_ARRAY_INX", None)  # An array that the script knows nothing of would repeat the work.
    if "SLURM_JOB_ID" not in environment:
        return environment
    inherited = {name for name in environment if _OF_A_JOB.fullmatch(name) and not _FOR_ALL_JOBS.fullmatch(name)}
    return {name: value for name, value in environment.items() if name not in inherited}


def _save_under_new_name(script: str, name: str) -> Path:
    number = 1
    while True:
        path = Path(f"hpcqc-{name}-{number}.sbatch")
        with writing(path):
            try:
                with path.open("x", encoding="utf-8") as file:
                    file.write(script)
                return path
            except FileExistsError:
                number += 1
