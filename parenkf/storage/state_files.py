"""The states of a cycling run in flat files, which become those of its next checkpoint."""

import contextlib
import shutil
from pathlib import Path

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.parallel.world import World
from parenkf.state.slabs import MemberSlab
from parenkf.storage.checkpoint import Checkpoint, StoredStates
from parenkf.storage.disk import flush_all, naming
from parenkf.storage.flat import NewFlatFile, checksum_of
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.slab_states import SlabStates


class StateFiles(SlabStates):
    """States of `size` values each. They can be written between `renew` and `move_into`, and read at any time."""

    def __init__(self, world: World, output: OutputFolder, count: int, size: int, dtype: np.dtype) -> None:
        """Collective. The states are zeros at first."""
        super().__init__(count, dtype, lambda *given: self._stored.read(*given), self._write_files)
        self._world = world
        self._output = output
        self._size = size
        self._stored = StoredStates({})
        self._folder: Path | None = None  # of files that no checkpoint has yet
        self._written: set[int] = set()
        self.renew()

    def _file(self, state: int) -> NewFlatFile:
        assert self._folder, "a checkpoint's files are never changed"
        return NewFlatFile(self._folder / f"{state}.npy", range(state, state + 1), self._size)

    def _write_files(self, member_slab: MemberSlab, values: Floats) -> None:
        for state, of_state in zip(member_slab.states, values, strict=True):
            # A rank on another node sees what is written once the file is closed.
            with contextlib.closing(self._file(state)) as file:
                file.write(MemberSlab(file.states, member_slab.slab), of_state[None])
        self._written.update(member_slab.states)

    def renew(self) -> SlabStates:
        """Collective: begin new files of zeros, and return the states as they were."""
        world = self._world
        earlier = SlabStates(len(self), self.dtype, self._stored.read)

        def new_folder() -> Path:
            folder = self._output.ledger.temporary("states")
            folder.mkdir()
            return folder

        self._folder = world.from_root(new_folder)
        files = [self._file(state) for state in range(len(self))]
        with world.together():
            for file in files[world.part_of(len(files))]:
                file.create(self.dtype)
        self._stored = StoredStates({file.states: file.path for file in files})
        return earlier

    def move_into(self, checkpoint: Checkpoint, name: str) -> None:
        """Collective: make the files the array `name` of a checkpoint that has been begun."""
        world = self._world
        with world.together():
            for state in sorted(self._written):
                flush_all(self._file(state).path)
        targets = [checkpoint.new_file(name, states, self._size).path for states in self._stored.files]
        checksums = {}
        with world.together():
            for state in range(len(self))[world.part_of(len(self))]:
                with naming(targets[state]):
                    flush_all(self._file(state).path.replace(targets[state]))
                    checksums[targets[state].name] = checksum_of(targets[state])
        for found in world.gather(checksums):
            checkpoint.checksums.update(found)

    def take_from(self, checkpoint: Checkpoint, name: str) -> None:
        """Collective: from now on the states are the array `name` of a finished checkpoint."""
        self.discard()
        self._stored = checkpoint.states_of(name)

    def discard(self) -> None:
        """Collective: remove the files, unless a checkpoint has them."""
        folder, self._folder = self._folder, None
        self._written.clear()
        if folder:
            self._world.from_root(lambda: shutil.rmtree(folder))
