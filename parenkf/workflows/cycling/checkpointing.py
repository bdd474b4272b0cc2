"""When to save a run, and moving its arrays between the ranks and a checkpoint."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from parenkf.config.loading import as_mapping
from parenkf.config.schema import Config
from parenkf.engine.ensemble import Ensemble
from parenkf.errors import InputError
from parenkf.numerics.arrays import Array
from parenkf.parallel.transpose import Round, plan_rounds, slices
from parenkf.storage.checkpoint import Checkpoint

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_SHORTEST_SECONDS, _WORK_PER_SAVE = 2.0, 50
_FREE_TO_CHANGE = {
    *(
        "output.directory",
        "output.obs_seq",
        "cycle.count",
        "cycle.checkpoint_seconds",
        "observations.files",
        "observations.optional",
    ),
    *("model.ranks_per_member", "model.timeout_seconds", "model.command", "ensemble.memory_mb", "ensemble.scratch"),
}


class Schedule:
    """By default a checkpoint waits until it will cost a fiftieth of the time since the last one."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds, self.asked_to_stop = seconds, False
        self._next = time.monotonic() + (_SHORTEST_SECONDS if seconds is None else seconds)

    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def saved(self, cost: float) -> None:
        wait = max(_SHORTEST_SECONDS, _WORK_PER_SAVE * cost) if self.seconds is None else self.seconds
        self._next = time.monotonic() + wait

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        def hear(*_: Any) -> None:
            self.asked_to_stop = True

        with contextlib.ExitStack() as stack:
            for number in STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
                stack.callback(signal.signal, number, signal.signal(number, hear) or signal.SIG_DFL)
            yield


def binding_settings(config: Config) -> dict[str, Any]:
    """Those that a resumed run must share. Paths count from the config, so a project may be moved."""
    sections = {name: part for name, part in as_mapping(config).items() if isinstance(part, dict)}
    flat = {f"{section}.{key}": value for section, part in sections.items() for key, value in part.items()}
    flat = {
        key: value.removeprefix(f"{config.folder}/") if isinstance(value, str) else value for key, value in flat.items()
    }
    return {key: value for key, value in flat.items() if key not in _FREE_TO_CHANGE} | {
        "bounds": sections["bounds"],
        "twin": bool(config.twin),
    }


def check_settings(checkpoint: Checkpoint, config: Config) -> None:
    now = binding_settings(config)
    for key, before in checkpoint.settings.items():
        if now.get(key) != before:
            raise InputError(
                f"{key} is {now.get(key)!r}, but the run in {config.output.directory} began with {before!r}; "
                "restore it, or start anew with --overwrite"
            )
    if checkpoint.cycle > (config.cycle.count or 0):
        raise InputError(
            f"cycle.count is {config.cycle.count}, but the run has already reached cycle {checkpoint.cycle}"
        )


def _turns(ensemble: Ensemble, array: Array) -> Iterator[tuple[Round, range, Array]]:
    size, world = ensemble.domain.schema.full_size, ensemble.world
    for turn in plan_rounds(range(len(array)), range(world.size), size * array.itemsize):
        mine = turn.get(world.rank, range(0))
        yield turn, mine, np.full((len(mine), size), np.nan, array.dtype)
        ensemble.release()


def save(
    ensemble: Ensemble, config: Config, cycle: int, arrays: Mapping[str, Array], records: Mapping[str, Array]
) -> Checkpoint:
    """Collective. Each of `arrays` is (rows, this rank's part); `records` are rank 0's."""
    world = ensemble.world
    checkpoint = world.from_root(lambda: Checkpoint.begin(config.output.directory, cycle, binding_settings(config)))
    for name, array in arrays.items():
        for turn, mine, whole in _turns(ensemble, array):
            ensemble.domain.transpose.gather(turn, slices(array, turn), whole)
            checkpoint.pieces.setdefault(name, []).extend([rows.start, rows.stop] for rows in turn.values())
            with world.together():
                if len(mine):
                    checkpoint.write_rows(name, mine.start, whole)
    world.from_root(lambda: checkpoint.commit(records))
    return checkpoint


def restore(ensemble: Ensemble, checkpoint: Checkpoint, arrays: Mapping[str, Array]) -> None:
    for name, array in arrays.items():
        for turn, mine, whole in _turns(ensemble, array):
            with ensemble.world.together():
                checkpoint.read_rows(name, mine, whole)
            ensemble.domain.transpose.scatter(turn, whole, slices(array, turn))
