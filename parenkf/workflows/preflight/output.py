"""Whether a run may write its results, and taking the output folder for it."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from parenkf.config.tables import Config, Output
from parenkf.engine.warnings import stop_if_strict
from parenkf.parallel.world import World
from parenkf.storage.member_writer import copies_in, files_of_copies
from parenkf.storage.members import MemberFiles
from parenkf.storage.output_folder import SUMMARY, OutputFolder
from parenkf.storage.watch import Watch
from parenkf.workflows.files.open_inputs import input_paths, observation_inputs


class Writing(NamedTuple):
    """What a command may do to the output folder."""

    overwrite: bool = False
    rehearsal: bool = False  # it only looks, for `check` and `submit`


ONLY_LOOKING = Writing(overwrite=True, rehearsal=True)


def planned_results(settings: Output, members: MemberFiles | None, names: Iterable[str]) -> list[Path]:
    """In the output folder: the summary, these names, and the copies of `members`."""
    folder = settings.directory
    copies = files_of_copies(members, copies_in(folder / "members", members), range(len(members))) if members else []
    return [*(folder / name for name in (SUMMARY, *names)), *copies]


@contextlib.contextmanager
def output_folder(
    world: World, config: Config, members: MemberFiles | None, planned: list[Path], writing: Writing
) -> Iterator[OutputFolder]:
    """Collective: refuse a folder in which the `planned` files cannot go, and else let rank 0 hold it.

    What was not committed is removed at the end.
    """
    folder = OutputFolder(config.output.directory, config.output.strict)

    def claim() -> None:
        inputs = input_paths(config, members)
        folder.check(inputs, planned, writing.overwrite)
        if not writing.rehearsal:
            folder.begin()
            # Observations are read once, and watched only then; a long run may well be given more.
            folder.watch = Watch(set(inputs) - set(observation_inputs(config)))

    stop_if_strict(world, config.output)
    try:
        world.from_root(claim)
        yield folder
    finally:
        folder.close()
