"""The file-based cycle as SLURM jobs: for each cycle an array of forecasts, and an analysis that waits for them."""

import hashlib
import itertools
import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from parenkf.config.tables import Config
from parenkf.errors import InputError, RunError
from parenkf.parallel.world import World
from parenkf.storage.output_folder import SUMMARY
from parenkf.workflows.cycling.forecast_jobs import forecast_path
from parenkf.workflows.preflight.cycles import may_resume, prepare_cycles, rehearse_cycles
from parenkf.workflows.preflight.output import ONLY_LOOKING


class Site(NamedTuple):
    """How jobs are to run here."""

    ranks: int
    mpi: str | None
    forecast_options: Sequence[str]
    analysis_options: Sequence[str]


class Job(NamedTuple):
    """A job, which starts when the job before it has succeeded."""

    title: str
    options: list[str]
    script: str


def _ranges(numbers: list[int]) -> str:
    runs = [
        [number for _, number in run]
        for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


class Chain:
    """The jobs of one run, each of which waits for the one before."""

    def __init__(self, config: Config, arguments: Sequence[str], site: Site) -> None:
        """`arguments` name the config to each job's own `parenkf`."""
        self.output = config.output.directory
        if not may_resume(self.output):
            raise InputError(
                f"{self.output} holds the results of another run; remove them, or choose another output.directory"
            )
        with prepare_cycles(World(), config, ONLY_LOOKING, resume=True) as job:
            rehearse_cycles(job, every_member=False)  # faults are better found now than in the queue
        self.config = job.experiment.config
        self.tasks = len(job.experiment.moving)
        self.checkpoint = job.checkpoint
        self.damaged = job.damaged
        self.arguments = arguments
        self.site = site
        self.count = config.steps
        self.name = "parenkf-" + hashlib.sha256(bytes(self.output.resolve())).hexdigest()[:10]

    def _job(self, title: str, ranks: int, options: Sequence[str], command: list[str], tail: str = "") -> Job:
        launcher = ["srun", f"--mpi={self.site.mpi}"] if self.site.mpi else ["srun"]
        program = [*launcher, sys.executable, "-m", "parenkf"]
        words = [*program, *command, *self.arguments]
        fixed = [f"--job-name={self.name}", f"--chdir={self.output / 'slurm'}", f"--ntasks={ranks}"]
        # The shell opens the log, since SLURM would expand a % anywhere in its path.
        log = f"{title}-$SLURM_ARRAY_TASK_ID.log" if tail else f"{title}.log"
        # On a compute node, whose processor may differ from this one's, and once for all the jobs that follow.
        before = f'{shlex.join([*program, "compile", *self.arguments])} >>"{log}" 2>&1\n' if title == "start" else ""
        script = f'#!/bin/sh\n{before}exec {shlex.join(words)}{tail} >>"{log}" 2>&1\n'
        return Job(title, [*fixed, "--kill-on-invalid-dep=yes", "--output=/dev/null", *options], script)

    def _analysis(self, cycle: int, *flags: str) -> Job:
        command = ["calibrate" if self.config.calibrate else "cycle", "--resume", f"--stop-after={cycle}", *flags]
        return self._job(f"analysis{cycle}" if cycle else "start", self.site.ranks, self.site.analysis_options, command)

    def jobs(self, most_cycles: int | None) -> Iterator[Job]:
        """Return the jobs whose work is still missing."""
        checkpoint = self.checkpoint
        done = self.checkpoint.cycle if self.checkpoint else 0
        if not checkpoint or self.damaged or (done == self.count and not (self.output / SUMMARY).exists()):
            yield self._analysis(done)
        for cycle in range(done + 1, min(self.count, done + (most_cycles or self.count)) + 1):
            tasks = [
                k
                for k in range(1, self.tasks + 1)
                if not (checkpoint and cycle == done + 1 and forecast_path(self.config.output, checkpoint, k).exists())
            ]
            if tasks:
                ranks = self.config.model.ranks_per_member
                options = [f"--array={_ranges(tasks)}", *self.site.forecast_options]
                yield self._job(
                    f"forecast{cycle}",
                    ranks,
                    options,
                    ["forecast", f"--cycle={cycle}"],
                    ' --member="$SLURM_ARRAY_TASK_ID"',
                )
            yield self._analysis(cycle, "--from-forecasts")

    def as_script(self, jobs: Sequence[Job]) -> str:
        """A shell script that submits the same."""
        lines = ["#!/bin/sh", "set -e", shlex.join(["mkdir", "-p", str(self.output / "slurm")])]
        for k, job in enumerate(jobs):
            after = ' --dependency="afterok:${job%%;*}"' if k else ""
            lines += [
                f"# {job.title}",
                f"job=$(printf %s {shlex.quote(job.script)} | sbatch --parsable{after} {shlex.join(job.options)})",
            ]
        return "\n".join(lines)

    def submit(self, jobs: Sequence[Job]) -> Iterator[tuple[str, str]]:
        """Each job's title and number, as it is accepted."""
        waiting = _ask(["squeue", "--noheader", "--format=%F", f"--name={self.name}"]).split()
        if waiting:
            raise InputError(
                f"job {waiting[0]} of this run is still in the queue; wait, "
                f"or end them all with `scancel --name={self.name}`"
            )
        (self.output / "slurm").mkdir(parents=True, exist_ok=True)
        after: list[str] = []
        for job in jobs:
            number = _ask(["sbatch", "--parsable", *after, *job.options], job.script).strip().split(";")[0]
            after = [f"--dependency=afterok:{number}"]
            yield job.title, number


def _ask(command: list[str], text: str = "") -> str:
    try:
        done = subprocess.run(command, input=text, capture_output=True, text=True)
    except OSError as error:
        raise InputError(f"cannot run {command[0]}: {error.strerror}; is SLURM here? --print shows the jobs") from None
    if done.returncode:
        raise RunError(f"{command[0]} failed: {' '.join(done.stderr.split())}")
    return done.stdout
