"""What cycling and calibration share: steps that each end in a checkpoint, from which a later run can go on."""

import abc
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.loading import as_mapping
from parenkf.diagnostics.timing import Progress, Stopwatch
from parenkf.engine.engine import Engine
from parenkf.engine.problem import Problem
from parenkf.engine.report import how_written, notes_on_speed, spent_by_rank
from parenkf.engine.warnings import stop_if_strict
from parenkf.errors import MOST_WARNINGS, InputError, warnings_so_far
from parenkf.numerics.arrays import Array
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.output_folder import SUMMARY, OutputFolder
from parenkf.storage.slab_states import StateArray
from parenkf.storage.state_files import StateFiles
from parenkf.workflows.cycling import checkpointing
from parenkf.workflows.cycling.checkpointing import CheckpointTimer
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.windows.window import Feed


class CycleJob(NamedTuple):
    """All that such a run starts from."""

    experiment: Experiment
    feed: Feed
    problem: Problem
    folder: OutputFolder
    checkpoint: Checkpoint | None
    damaged: list[Path]  # what was passed over in the search for a checkpoint


class Run(abc.ABC):
    """`done` counts its steps, which are cycles or iterations. Every method is collective unless it says otherwise."""

    saves_every_step: bool

    def __init__(self, job: CycleJob) -> None:
        self.experiment = job.experiment
        self.folder = job.folder
        self.checkpoint = job.checkpoint
        self.world = job.experiment.world
        self.config = job.experiment.config
        self.done = 0
        self.engine = Engine(self.world, job.experiment.scheme, job.problem, Stopwatch())
        self.ensemble = self.engine.ensemble
        self._damaged = job.damaged
        self._earlier_warnings: list[str] = []

    @abc.abstractmethod
    def start(self, progress: Progress) -> None:
        """Make or read the first ensemble. No result is written yet."""

    @abc.abstractmethod
    def record_start(self) -> None:
        """Note the first ensemble, now that the output folder has been cleared."""

    @abc.abstractmethod
    def restore(self, checkpoint: Checkpoint) -> None:
        """Take up the arrays and the records of a checkpoint."""

    @abc.abstractmethod
    def step(self, from_forecasts: bool) -> None:
        """Take the next. `from_forecasts` are those that jobs of their own have made from the last checkpoint."""

    @abc.abstractmethod
    def arrays(self) -> dict[str, StateArray]:
        """Not collective: the states that a checkpoint keeps."""

    @abc.abstractmethod
    def records(self) -> dict[str, Array]:
        """The small arrays that it keeps. Only rank 0's need be whole."""

    @abc.abstractmethod
    def after_checkpoint(self, kept: list[Checkpoint]) -> None:
        """On rank 0: remove the files that these checkpoints do not need, and show how far the run has come."""

    def load(self, checkpoint: Checkpoint, name: str) -> None:
        """Read one of the `arrays` from a checkpoint."""
        array = self.arrays()[name]
        if isinstance(array, StateFiles):
            array.take_from(checkpoint, name)
            return
        assert isinstance(array, np.ndarray)
        source = checkpointing.stored_array(self.experiment, checkpoint, name, len(array))
        self.ensemble.load(source, array, Stopwatch())

    def warnings(self) -> list[str]:
        """Not collective: return the warnings of the whole run, those from before it was resumed included."""
        return list(dict.fromkeys(self._earlier_warnings + warnings_so_far()))[:MOST_WARNINGS]

    def _save(self) -> float:
        """Write a checkpoint, and return the seconds that it took."""
        if self.checkpoint and self.checkpoint.cycle == self.done:
            return 0.0
        self.engine.clock.enter("checkpoint")
        began = time.perf_counter()
        records = self.records()
        records["warnings"] = np.array(self.warnings(), str)
        records["shape"] = np.array([self.experiment.members, self.experiment.schema.full_size])
        # The start is not kept to fall back on: it is only the inputs. Nor is one of version 1, which has no index.
        previous = self.checkpoint if self.checkpoint and self.checkpoint.cycle and self.checkpoint.checksums else None
        self.checkpoint = checkpointing.save(
            self.engine, self.config, self.folder, self.done, arrays=self.arrays(), records=records, previous=previous
        )
        self.world.from_root(lambda: self.after_checkpoint([kept for kept in (self.checkpoint, previous) if kept]))
        return time.perf_counter() - began

    def _resume(self, checkpoint: Checkpoint, last: int) -> None:
        world = self.world
        ledger = self.folder.ledger if world.is_root else None
        self.done = checkpoint.cycle
        self.restore(checkpoint)
        self._earlier_warnings = world.from_root(checkpoint.warnings)
        stop_if_strict(world, self.config.output)
        with world.together():
            if ledger and self._damaged:
                checkpointing.set_aside(ledger, self._damaged, checkpoint)
            if ledger and self.done < last:
                ledger.remove(lambda name: name == SUMMARY)

    def advance(self, timer: CheckpointTimer, progress: Progress, stop_after: int | None, from_forecasts: bool) -> bool:
        """Start or resume, and take steps until the end, `stop_after` or a signal. Returns whether all are done."""
        world = self.world
        config = self.config
        last = config.steps if stop_after is None else min(stop_after, config.steps)
        if from_forecasts and (not self.checkpoint or self.checkpoint.cycle < last - 1):
            raise InputError(
                f"--from-forecasts makes one analysis, and needs --resume from {config.step_name} {last - 1}"
            )
        stop_if_strict(world, config.output)
        if self.checkpoint:
            self._resume(self.checkpoint, last)
        else:
            self.start(progress)
            stop_if_strict(world, config.output)
            world.from_root(self.folder.watch.require_unchanged)
            world.from_root(self.folder.clear)
            self.record_start()
            timer.saved(self._save())
        stopping = world.sum(timer.asked_to_stop)
        while self.done < last and not stopping:
            progress(config.step_name, self.done, config.steps)
            self.done += 1
            self.step(from_forecasts)
            stop_if_strict(world, config.output)
            due, stopping = world.sum([timer.is_due() and world.is_root, timer.asked_to_stop])
            if due or self.saves_every_step:
                timer.saved(self._save())
        progress(config.step_name, self.done, config.steps)
        self._save()
        return self.done == config.steps

    def closing_report(self, began: float) -> dict[str, Any]:
        """The end of a summary: what the run cost, and its warnings and settings."""
        spent = spent_by_rank(self.world, self.engine.clock, self.engine.effort)
        return {
            **spent,
            **how_written(self.engine),
            "notes": notes_on_speed(self.engine.scheme, spent["by_rank"], self.done),
            "wall_seconds": time.perf_counter() - began,
            "warnings": self.warnings(),
            "settings": as_mapping(self.config),
        }
