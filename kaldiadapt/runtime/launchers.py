"""Handing a step to someone else's scheduler: Kaldi's launchers, or Slurm through submitit."""

import os
import re
import shlex
import site
import subprocess
import sys
from pathlib import Path

from kaldiadapt.errors import KaldiAdaptError, bad_input
from kaldiadapt.io.text import write_text
from kaldiadapt.runtime.steps import Step

_SHELL_SAFE = re.compile(r"[\w@%+=:,./-]+")
_PASSED_ON = re.compile(r"PATH|LD_LIBRARY_PATH|KALDI_ROOT|LANG|LC_\w+|PYTHON\w*|NUMBA_\w+|XDG_CACHE_HOME")


def _plain(path: Path) -> str:
    """Kaldi's launchers paste their arguments into a shell command, and replace JOB wherever it stands."""
    for text in (str(path), os.path.join(".", os.path.relpath(path))):
        if _SHELL_SAFE.fullmatch(text) and "JOB" not in text:
            return text
    fault = "Kaldi's launchers would pass this path to a shell unquoted"
    raise bad_input(path, fault, "Name an output folder without spaces, symbols or 'JOB', or leave out --cmd")


def _run_launcher(words: list[str], script: Path, nj: int, logs: Path) -> list[Path]:
    pattern = f"{_plain(logs)}/{script.parent.name}.JOB.log"
    try:
        subprocess.run([*words, f"JOB=1:{nj}", pattern, "bash", _plain(script), "JOB"], stdin=subprocess.DEVNULL)
    except OSError as error:
        raise bad_input(words[0], f"cannot be run ({error.strerror})", "Put it on PATH, or correct --cmd") from None
    return [Path(pattern.replace("JOB", str(job))) for job in range(1, nj + 1)]


def _run_submitit(words: list[str], script: Path, nj: int, logs: Path) -> list[Path]:
    try:
        import submitit
    except ImportError:
        raise KaldiAdaptError("--cmd submitit needs that package. Run: pip install submitit") from None
    if not all("=" in word for word in words):
        raise KaldiAdaptError("Options after submitit are key=value pairs. Write: --cmd 'submitit partition=cpu'")
    pairs = (word.split("=", 1) for word in words)
    options = {"time": 1440} | {key: int(value) if value.isdecimal() else value for key, value in pairs}
    try:
        executor = submitit.SlurmExecutor(logs / "submitit")
        executor.update_parameters(job_name=f"kaldiadapt-{script.parent.name}", **options)
        with executor.batch():
            commands = (["bash", str(script), str(job)] for job in range(1, nj + 1))
            submitted = [executor.submit(subprocess.call, command) for command in commands]
    except (RuntimeError, ValueError) as error:
        raise KaldiAdaptError(f"Slurm did not take the jobs: {' '.join(str(error).split())} Correct --cmd.") from None
    try:
        for job in submitted:
            job.wait()
    except BaseException:
        for job in submitted:
            job.cancel(check=False)
        raise
    return [job.paths.stderr for job in submitted]


def launcher_words(cmd: str) -> list[str]:
    """A stock script writes $cmd unquoted, so the shell splits it at spaces and leaves its quotes to the scheduler."""
    words = cmd.split()
    if not words or words[0] == "submitit" or words[0][0] in "'\"":
        return shlex.split(cmd) or ["run.pl"]
    return words


def _environment() -> dict[str, str]:
    """What decides which programs and modules a job finds. queue.pl passes on only PATH; no secret goes into a file."""
    variables = {name: value for name, value in os.environ.items() if _PASSED_ON.fullmatch(name)}
    home = str(Path(__file__).parents[2])
    paths = [path for path in variables.get("PYTHONPATH", "").split(os.pathsep) if path]
    if home not in (*paths, *site.getsitepackages(), site.getusersitepackages()):  # a checkout
        variables["PYTHONPATH"] = os.pathsep.join([home, *paths])
    return variables


def launch(cmd: str, step: Step, indices: list[int], nj: int, logs: Path) -> None:
    """Job j does indices[j - 1 :: nj]. A job has failed if one of its results is missing."""
    logs.mkdir(exist_ok=True)
    script, words = step.folder / "job.sh", launcher_words(cmd)
    worker = shlex.join([sys.executable, "-m", "kaldiadapt.runtime.worker", str(step.folder)])
    exports = "".join(f"export {name}={shlex.quote(value)}\n" for name, value in sorted(_environment().items()))
    write_text(script, f'{exports}cd {shlex.quote(os.getcwd())} && exec {worker} "$1"\n')
    is_submitit = words[0] == "submitit"
    paths = _run_submitit(words[1:], script, nj, logs) if is_submitit else _run_launcher(words, script, nj, logs)
    failed = sorted({indices.index(index) % nj for index in step.missing()})
    if failed:
        path = paths[failed[0]]
        lines = path.read_text(errors="replace").splitlines() if path.exists() else []
        last = next((line for line in reversed(lines) if line.startswith("kaldiadapt: error")), "")
        fault = f"job {failed[0] + 1} of {nj} failed, {len(failed)} in all" + (f" ({last})" if last else "")
        raise bad_input(path, fault, "Read that log, then run the command again; it does only what is missing")
