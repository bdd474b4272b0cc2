"""File patterns, in natural order."""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path


def natural(path: Path) -> list[int | str]:
    """A sort key that puts mem2 before mem10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def expand(pattern: str, folder: Path, accept: Callable[[Path], bool] = os.path.isfile) -> list[Path]:
    """The files that match, or whatever else is accepted. A name that exists is taken as it is, as is `folder`."""
    pattern = os.path.expanduser(pattern)
    if "\0" in pattern:
        return []
    matches = [pattern] if accept(folder / pattern) else glob.glob(pattern, root_dir=folder, recursive=True)
    return sorted((Path(os.path.abspath(folder / m)) for m in matches if accept(folder / m)), key=natural)
