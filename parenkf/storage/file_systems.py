"""Whether several ranks may write different parts of one file."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from parenkf.config.tables import Output
from parenkf.errors import InputError
from parenkf.parallel.world import World
from parenkf.storage.disk import nearest_folder

_SAFE = {"ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "tmpfs", "overlay", "lustre", "gpfs"}


def file_system_of(folder: Path, mounts: Path = Path("/proc/mounts")) -> str:
    """Return the type of a folder's file system as Linux names it, or "unknown"."""
    real = nearest_folder(folder).resolve()
    try:
        entries = [os.fsdecode(line).split() for line in mounts.read_bytes().splitlines()]
    except OSError:
        return "unknown"
    types = {Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), entry[1])): entry[2] for entry in entries}
    return next((types[place] for place in (real, *real.parents) if place in types), "unknown")


class Writers(NamedTuple):
    """How the files of a run are written."""

    many: bool  # each by any ranks, where its format allows that
    insisted: bool = False  # even where it gains nothing
    file_system: str = ""


def choose_writers(world: World, settings: Output) -> Writers:
    """Collective: follow `output.writers`. On NFS a write is widened to whole pages, and may undo another's."""
    file_system = world.from_root(lambda: file_system_of(settings.directory))
    if settings.writers == "many" and file_system.startswith("nfs") and world.size > 1:
        raise InputError(
            f"output.writers = 'many' would lose values on {file_system}, which {settings.directory} is on"
        )
    is_safe = file_system in _SAFE or world.size == 1
    many = settings.writers == "many" or (settings.writers == "auto" and is_safe)
    return Writers(many, settings.writers == "many", file_system)
