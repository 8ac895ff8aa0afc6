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

from hpcqc.commands.cli.arguments import RESUMED_BY_FLAG
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.atomic import writing
from hpcqc.runtime.mpi.launcher import LIBRARY_ADVICE, launching_advice, srun_plugin
from hpcqc.runtime.mpi.library import library_version
from hpcqc.runtime.mpi.stopping import parse_time
from hpcqc.runtime.version import RELEASE

# The variables by which Slurm and the launchers tell a job about itself.
_OF_A_JOB = re.compile(
    r"(SLURMD?|PMIX|PALS|OMPI_COMM_WORLD)_.*|PMI_(RANK|SIZE|FD|PORT|ID|JOBID|LOCAL_.*|CONTROL_PORT|SHARED_SECRET)"
    r"|MPI_LOCAL(NRANKS|RANKID)|SRUN_CPUS_PER_TASK"
)
# Those among them that a site or a user sets for all jobs.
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
    """An hpcqc command, and how Slurm is to run it."""

    command: Sequence[str]  # hpcqc's arguments
    options: Sequence[str]  # sbatch's, as the user typed them
    launcher: str | None = None  # None chooses one that suits the MPI library
    requeues: int | None = None  # the most; None allows 10

    def script(self, stopped_status: int) -> str:
        """Write the sbatch script, which requeues its job whenever the command exits with `stopped_status`."""
        launcher = self._launcher_words()
        launcher_name = Path(launcher[0]).name if launcher else None
        signal = self._warning_signal(launcher_name)

        adjustments = self._command_adjustments()
        if launcher_name == "mpiexec.hydra":  # as Intel's mpirun would
            adjustments.append("export I_MPI_HYDRA_BOOTSTRAP=${I_MPI_HYDRA_BOOTSTRAP:-slurm}")
        correction = ""
        if launcher and signal == "USR1" and "Open MPI" not in (library_version() or ""):
            correction = _AFTER_HYDRA.format(stopped=int(stopped_status))

        return _SCRIPT.format(
            release=RELEASE,
            directives="\n".join(f"#SBATCH {line}" for line in _directives(self.all_options())),
            folder=_quoted(str(Path.cwd())),
            launcher=" ".join(map(_quoted, launcher)),
            signal=signal,
            correction=correction,
            program=f"{_quoted(sys.executable)} -m hpcqc",
            command=" ".join(map(_quoted, self.command)),
            adjustments="".join(f"{line}\n" for line in adjustments),
            stopped=int(stopped_status),
            # A job that is no array's may inherit an array's variables from the task that submitted it.
            job="${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" if self._option("array") else "$SLURM_JOB_ID",
            requeues=10 if self.requeues is None else self.requeues,
        )

    def all_options(self) -> list[str]:
        """List sbatch's options. The user's come last, and so override ours."""
        log = "hpcqc-%A_%a.out" if self._option("array") else "hpcqc-%j.out"
        folder = str(Path.cwd())
        if "%" in folder:  # Slurm would expand it as part of the log's name.
            log = f"{folder.replace('%', '%%')}/{log}"
        return [
            f"--job-name=hpcqc-{self.command[0]}",
            f"--output={log}",
            "--open-mode=append",
            "--requeue",
            f"--signal=B:USR1@{self._warning_seconds()}",
            *self.options,
        ]

    def ranks(self) -> int:
        """Return the fewest ranks that the options ask for."""
        counts = {}
        for name, text in self._task_options().items():
            least = re.match(r"\d{1,9}", text)  # --nodes may be a range.
            if least:
                counts[name] = int(least[0])
        per_node = counts.get("ntasks-per-node") or counts.get("tasks-per-node", 1)
        return counts.get("ntasks") or counts.get("nodes", 1) * per_node

    def require_mpi(self) -> None:
        """Refuse to hold many cores for one process."""
        asks_for_several = any(count not in ("1", "1-1") for count in self._task_options().values())
        if asks_for_several and self.launcher is None and library_version() is None:
            raise InputError(
                f"mpi4py finds no MPI library, so the job would be one process. {LIBRARY_ADVICE} "
                "If only the compute nodes have one, give --launcher."
            )

    def _option(self, name: str) -> str | None:
        """Return the value of the last --name=value among the user's options."""
        values = [option.partition("=")[2] for option in self.options if option.startswith(f"--{name}=")]
        return values[-1] if values else None

    def _task_options(self) -> dict[str, str]:
        """Return the options that count nodes and tasks, by name."""
        return dict(re.findall(r"(?:^| )--(nodes|n?tasks(?:-per-\w+)?)[= ](\S+)", " ".join(self.options)))

    def _warning_seconds(self) -> int:
        """Return how long before the time limit Slurm is to warn the script: a minute, or less in a short job."""
        limit = self._option("time")
        if not limit or limit.upper() in ("UNLIMITED", "INFINITE", "0", "-1"):
            return 60
        # Slurm may send the signal up to a minute early, which in a short job would be at once.
        seconds = int(parse_time(limit) - 90) // 4
        return min(max(seconds, 0), 60)

    def _warning_signal(self, launcher_name: str | None) -> str:
        """Name the signal by which the script passes Slurm's warning on to the launcher."""
        if self.command[0] not in (*RESUMED_BY_FLAG, "campaign"):
            return "0"  # None. With nothing to save it would end the ranks, and MPICH's launcher would then exit 0.
        # MPICH's ch3 takes USR1 for its own launcher's notice of a dead rank. That launcher passes on no USR2.
        return "USR2" if launcher_name == "srun" else "USR1"

    def _launcher_words(self) -> list[str]:
        """Return the words that start the ranks. Without an MPI library there are none."""
        if self.launcher is not None:
            try:
                words = shlex.split(self.launcher)
            except ValueError as error:
                raise InputError(f"--launcher: {error}. Give it as you would type it in a shell.") from None
            if words:
                words[0] = _passing_signals(words[0])
            return words

        library = library_version()
        if library is None:
            return []
        plugin = srun_plugin(library)
        mpirun = _find_mpirun()
        if plugin and (mpirun is None or plugin in _srun_plugins()):
            return ["srun", f"--mpi={plugin}"]
        if mpirun is None:
            raise InputError(f"{library} has no mpirun on PATH. {launching_advice(library)}")
        return [_passing_signals(mpirun)]

    def _command_adjustments(self) -> list[str]:
        """Write the script's lines that add --resume after a requeue, and --shard in an array."""
        lines = []
        if self.command[0] in RESUMED_BY_FLAG and "--resume" not in self.command:
            lines.append('[ "$restarts" = 0 ] || command+=(--resume)')
        array = self._option("array")
        if array is not None:
            if self.command[0] != "campaign" or any(word.startswith("--shard") for word in self.command):
                raise InputError(
                    "--array: every task would do the same work. Use it with `campaign`, and without --shard, "
                    "which the script adds."
                )
            tasks = _array_tasks(array)
            lines.append(f'command+=(--shard "$((SLURM_ARRAY_TASK_ID - {tasks.start}))/{len(tasks)}")')
        return lines


def _array_tasks(array: str) -> range:
    """Parse FIRST, FIRST-LAST or FIRST-LAST%AT_ONCE."""
    match = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?(?:%\d+)?", array)
    if match:
        first = int(match[1])
        last = int(match[2] or first)
        if first <= last:
            return range(first, last + 1)
    raise InputError(f"--array: `{array}` is not a plain range. Write it like 0-7, or 0-7%2.")


def _quoted(word: str) -> str:
    """Quote a word for bash, on one line. A newline inside quotes could otherwise start a line with #SBATCH."""
    if word.isprintable():
        return shlex.quote(word)
    escaped = ""
    for byte in word.encode(errors="surrogateescape"):
        is_plain = 32 <= byte < 127 and chr(byte) not in "'\\"
        escaped += chr(byte) if is_plain else f"\\x{byte:02x}"
    return f"$'{escaped}'"


def _directives(options: Sequence[str]) -> list[str]:
    """Put each option on a line of its own, quoted as sbatch reads it. A separate value joins its option's line."""
    lines: list[str] = []
    for word in options:
        if not word.isprintable():
            raise InputError(f"the Slurm option {word!r} holds a line break or control character. Remove it.")
        if word.startswith("--"):
            name, equals, value = word.partition("=")
            if not re.fullmatch(r"[\w-]*", name):
                raise InputError(f"{word!r} is no sbatch option. Write it as --name=value.")
            lines.append(name + equals + _quoted_for_sbatch(value))
        elif word.startswith("-"):
            lines.append(_quoted_for_sbatch(word))
        else:
            lines[-1] += f" {_quoted_for_sbatch(word)}"
    return lines


def _quoted_for_sbatch(value: str) -> str:
    if re.fullmatch(r"[\w%@:,./+=-]*", value):
        return value
    escaped = re.sub(r'(["\\])', r"\\\1", value)
    return f'"{escaped}"'


def _find_mpirun() -> str | None:
    """Look beside the interpreter, where PyPI's MPI wheels put their launcher, and then on PATH."""
    for folder in (Path(sys.executable).parent, None):
        launcher = shutil.which("mpirun", path=folder) or shutil.which("mpiexec", path=folder)
        if launcher:
            return launcher
    return None


def _passing_signals(launcher: str) -> str:
    """Replace Intel's mpirun, a shell script that dies of a signal, by the mpiexec.hydra that passes it on."""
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
    job_id, _, _cluster = answer.stdout.strip().partition(";")
    return job_id or None, path, remarks


def _environment() -> dict[str, str]:
    """Return the environment for sbatch, without a parent job's variables, which srun would take for options."""
    environment = dict(os.environ)
    environment.pop("SBATCH_ARRAY_INX", None)  # An array that the script knows nothing of would repeat the work.
    if "SLURM_JOB_ID" not in environment:
        return environment
    inherited = {name for name in environment if _OF_A_JOB.fullmatch(name) and not _FOR_ALL_JOBS.fullmatch(name)}
    return {name: value for name, value in environment.items() if name not in inherited}


def _save_under_new_name(script: str, command: str) -> Path:
    number = 1
    while True:
        path = Path(f"hpcqc-{command}-{number}.sbatch")
        with writing(path):
            try:
                with path.open("x", encoding="utf-8") as file:
                    file.write(script)
                return path
            except FileExistsError:
                number += 1
