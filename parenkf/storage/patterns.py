"""File patterns, in natural order."""

import glob
import os
import re
from pathlib import Path


def natural(path: Path) -> list[int | str]:
    """A sort key that puts mem2 before mem10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def expand(pattern: str, folder: Path) -> list[Path]:
    """The files that match. A name that exists is taken as it is, and `folder` is never a pattern."""
    pattern = os.path.expanduser(pattern)
    if os.path.isfile(folder / pattern):
        matches = [pattern]
    else:
        matches = [] if "\0" in pattern else glob.glob(pattern, root_dir=folder, recursive=True)
    return sorted((Path(os.path.abspath(folder / m)) for m in matches if os.path.isfile(folder / m)), key=natural)
