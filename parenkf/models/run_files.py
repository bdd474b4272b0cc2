"""A member's files in the folder of one run: where the program is given them, and where it leaves their successors."""

import glob
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from parenkf.config import tables
from parenkf.errors import InputError
from parenkf.models.placeholders import names_in
from parenkf.models.run_folder import find_output, inside
from parenkf.storage.disk import files_in
from parenkf.storage.formats.registry import format_of, stored_files, with_companions
from parenkf.storage.members import Member
from parenkf.storage.pieces.names import as_the_model_names, without_marks

Stamp = list[tuple[int, int]]


class Failure(Exception):
    """How a run went wrong, as the end of a sentence about it."""


def names_of(member: Member) -> list[str]:
    """Return each file's path from the folder that a member's files have in common."""
    common = os.path.commonpath([path.parent for path in member.paths])
    paths = map(as_the_model_names, member.files)
    return [str(path.relative_to(common)) if path.is_relative_to(common) else path.name for path in paths]


def placed_in(folder: Path, member: Member) -> Member:
    """Return a member as it would lie in another folder."""
    return member.at(folder / name for name in names_of(member))


def move(path: Path, target: Path) -> None:
    """Move a member's file with its companions. What a link points to is not ours, so that is copied."""
    target.parent.mkdir(parents=True, exist_ok=True)
    pairs = with_companions(path, target)
    if any(source.is_symlink() for source, _ in pairs):
        format_of(path).copy(path, target)
        return
    for source, moved in pairs:
        source.replace(moved)


def _files_within(path: Path) -> list[Path]:
    return sorted(file for part in stored_files(path) for file in files_in(part))


def _stamp(path: Path) -> Stamp:
    return [(file.stat().st_ino, file.stat().st_mtime_ns) for file in _files_within(path)]


class Naming(NamedTuple):
    """The settings `model.input` and `model.output`, with one name for all the pieces of a file."""

    inputs: Sequence[str]
    outputs: Sequence[str]

    @staticmethod
    def of(model: tables.ModelSettings, member: Member, placeholders: set[str]) -> "Naming":
        """Check the names against a member's files, and the `placeholders` in the command and the namelists."""
        # In the name of an output, a * may stand for a number of steps. It finds any pieces by itself.
        is_pattern = any(map(glob.has_magic, model.output))
        outputs = model.output if is_pattern else without_marks(model.output, member.paths)
        naming = Naming(without_marks(model.input, member.paths), outputs)
        for setting, patterns in zip(("input", "output"), naming, strict=True):
            if not patterns and setting not in placeholders:
                raise InputError(
                    f"model.command must hold {{{setting}}}, where the file's path goes; or name it in model.{setting}"
                )
            if len(patterns) not in (0, len(member.paths), len(member.files)) and not _serves_all(patterns):
                count = len(member.paths)
                raise InputError(
                    f"model.{setting} needs a name for each of a member's {count} files, or one with {{name}}"
                )
        return Naming(naming.inputs or ["in/{name}"], naming.outputs or ["{name}"])


def _serves_all(patterns: Sequence[str]) -> bool:
    return len(patterns) == 1 and "name" in names_in(patterns[0])


def _named(patterns: Sequence[str], member: Member, fill: Callable[[str, str], str]) -> list[str]:
    """Return a name for each of a member's files. A carried file that is given none lies beside the first."""
    names = names_of(member)
    patterns = list(patterns) * (len(names) if _serves_all(patterns) else 1)
    named = [os.path.normpath(fill(pattern, name)) for pattern, name in zip(patterns, names, strict=False)]
    return named + [os.path.join(os.path.dirname(named[0]), name) for name in names[len(named) :]]


class RunFiles:
    """One member's files in one run. `inputs` and `outputs` are their names from the run's folder."""

    def __init__(self, folder: Path, naming: Naming, member: Member, fill: Callable[[str, str], str]) -> None:
        """`fill` is given a text and the name of a file, and fills in the text's placeholders."""
        self.folder = folder
        self.inputs, self.outputs = (_named(patterns, member, fill) for patterns in naming)
        self.given = member.at(inside(folder, name, "model.input") for name in self.inputs)
        self.expected = [inside(folder, name, "model.output") for name in self.outputs]
        self._untouched: dict[Path, Stamp] = {}

    def companions(self, member: Member) -> set[str]:
        """Return the names that the companions and pieces of this member's files would have."""
        pairs = zip(2 * member.files, (*self.inputs, *self.outputs), strict=True)
        return {str(other) for path, name in pairs for _, other in with_companions(path, Path(name))}

    def give(self, member: Member) -> None:
        """Move a member's files to where the program reads them."""
        for path in self.expected:
            path.parent.mkdir(parents=True, exist_ok=True)
        for path, target in zip(member.files, self.given.files, strict=True):
            move(path, target)

    def note_as_given(self) -> None:
        """Note the state of the given files, just before the program runs."""
        for target in (path for path in self.given.files if stored_files(path)[0].exists()):
            for file in _files_within(target):
                os.utime(file, (0, 0))  # so that a model's rewriting it shows, however coarse the file system's clock
            self._untouched[target] = _stamp(target)

    def made(self) -> Member:
        """Return the files that the program has made. A carried file that it has not made goes on as it was given."""
        made = []
        for given, name in zip(self.given.files, self.outputs, strict=True):
            found = find_output(self.folder, name)
            if given in self.given.carried:
                found = given if isinstance(found, str) and stored_files(given)[0].exists() else found
            elif isinstance(found, Path) and self._untouched.get(found) == _stamp(found):
                found = f"left {found.name} as it was given"
            if isinstance(found, str):
                raise Failure(found)
            made.append(found)
        return self.given.at(made)
