"""What outlasts a program's run besides its member: files that are carried or kept, and the folder of a failure."""

import contextlib
import os
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from parenkf.errors import warn
from parenkf.models.run_files import Failure
from parenkf.models.run_folder import inside
from parenkf.storage.formats.registry import stored_files
from parenkf.storage.ledger import Ledger
from parenkf.storage.matching import members_matching
from parenkf.storage.output_folder import FAILED_RUNS
from parenkf.storage.patterns import expand

CARRIED = ".carried"  # the folder for `model.carry`, beside a member's files under work/


def give_carried(carry: Mapping[str, str], earlier: Path | None, folder: Path) -> None:
    """Put the files of `model.carry` into a run's folder. `earlier` has those of the last run, if there was one."""
    for number, name in enumerate(carry.values()):
        target = inside(folder, name, "model.carry")
        # The first run has the template's file, if there is one. That is a link, which must not be written through.
        source = earlier / CARRIED / str(number) if earlier else target.resolve()
        if source != target and source.is_file():
            target.parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)
            shutil.copyfile(source, target)


def take_carried(carry: Mapping[str, str], folder: Path, later: Path, ledger: Ledger) -> list[tuple[Path, Path]]:
    """Return the moves by which the files of `model.carry` go from a run's folder to `later`."""
    moves = []
    for number, name in enumerate(carry):
        found = expand(name, folder)
        if len(found) != 1:
            raise Failure(f"wrote {len(found) or 'no'} files that match {name}, and model.carry needs one")
        moves.append((_second_name(found[0], ledger), later / CARRIED / str(number)))
    return moves


def _second_name(path: Path, ledger: Ledger) -> Path:
    """Return a file with the same content, so that one file can serve several ends. A hard link takes no room."""
    other = ledger.temporary(path.name)
    with contextlib.suppress(OSError):
        if not path.is_symlink():
            os.link(path, other)
            return other
    return Path(shutil.copyfile(path, other))


def take_kept(patterns: Sequence[str], folder: Path, kept: Path, ledger: Ledger) -> list[tuple[Path, Path]]:
    """Return the moves by which the files of `model.keep` go from a run's folder to `kept`."""
    files: set[Path] = set()
    for pattern in patterns:
        inside(folder, pattern, "model.keep")
        parts = [part for path in members_matching(pattern, folder) for part in stored_files(path)]
        found = [file for part in (*parts, *expand(pattern, folder, Path.is_dir)) for file in _files_in(part)]
        if not found:
            warn(f"model.keep: a run of the model wrote nothing that matches {pattern}")
        files.update(found)
    return [(_second_name(file, ledger), kept / file.relative_to(folder)) for file in sorted(files)]


def _files_in(path: Path) -> list[Path]:
    return [file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path]


def keep_failed_run(folder: Path, command: Sequence[str], stdin: str | None, name: str, ledger: Ledger) -> Path:
    """Keep a run's folder in place of the same member's last failure, with the command that repeats it."""
    target = ledger.private / FAILED_RUNS / name
    shutil.rmtree(target, ignore_errors=True)
    target.parent.mkdir(exist_ok=True)
    folder.replace(target)
    line = shlex.join(word.replace(str(folder), str(target)) for word in command)
    note = target / "parenkf-command.txt"
    note.unlink(missing_ok=True)
    note.write_text(line + (f" < {shlex.quote(stdin)}" if stdin else "") + "\n", errors="surrogateescape")
    return target
