"""Which files are ours in a folder that has no record of them, as those of format version 1 have not."""

import contextlib
import fnmatch
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from parenkf.errors import InputError
from parenkf.storage.netcdf import reading
from parenkf.storage.patterns import expand

_STATISTICS = ("mean.nc", "spread.nc")
_RESULTS = {
    "analyze": (*_STATISTICS, "increment.nc", "observations.nc", "inflation.nc"),
    "cycle": (*_STATISTICS, "observations.nc", "inflation.nc", "time_mean.nc"),
    "perturb": _STATISTICS,
    "forecast": (),
}
FOLDER_NAME = r"[0-9]{6,}-[0-9a-f]{8}"  # of a checkpoint


def _stored(path: Path, *keys: str) -> dict[str, Any] | None:
    """A JSON file of ours that has these keys."""
    with contextlib.suppress(OSError, ValueError, RecursionError):
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and {"format_version", *keys} <= set(content):
            return content
    return None


def _signed(path: Path) -> bool:
    """Return whether parenkf made this netCDF file anew."""
    with contextlib.suppress(InputError), reading(path) as dataset:
        return getattr(dataset, "source", "") == "parenkf"
    return False


def _matching(folder: Path, pattern: str) -> Iterator[Path]:
    """The files whose whole path from `folder` matches a regular expression. Its first part is a plain name."""
    for parent, _, names in os.walk(folder / pattern.partition("/")[0]):
        paths = (Path(parent, name) for name in names)
        yield from (path for path in paths if re.fullmatch(pattern, str(path.relative_to(folder))))


def _members(folder: Path, summary: dict[str, Any]) -> Iterator[Path]:
    """Copies of the priors have their names, perhaps with a number. New members are signed."""
    settings = summary["settings"]
    written = (folder / "summary.json").stat().st_mtime
    patterns = [*settings["ensemble"]["files"], *filter(None, [settings["ensemble"]["background"]])]
    labels = [re.sub(r" \(\S+ index \d+\)$", "", label) for label in summary.get("inputs", {}).get("members", ())]
    priors = [path for pattern in patterns for path in expand(pattern, Path(settings["folder"]))]
    names = {path.name for path in (*map(Path, labels), *priors)}
    number = r"_[0-9]{3,}$" if summary["command"] == "perturb" else r"\.[0-9]+$"
    for path in _matching(folder, r"members/.+"):
        original = {path.name, re.sub(number, "", path.stem) + path.suffix}
        # Where the priors are gone only their pattern is left, and then a file must be no newer than the summary.
        alike = not priors and any(fnmatch.filter(original, Path(pattern).name) for pattern in patterns)
        is_new_member = not patterns and re.fullmatch(r"mem[0-9]{3,}\.nc", path.name) and _signed(path)
        if original & names or (alike and path.stat().st_mtime <= written + 1) or is_new_member:
            yield path


def _results(folder: Path, summary: dict[str, Any]) -> Iterator[Path]:
    settings = summary["settings"]
    command = summary["command"]
    names = list(_RESULTS[command])
    if command == "cycle" and settings["twin"]:
        names.append("truth.nc")
    yield from filter(_signed, (folder / name for name in names))
    yield from _members(folder, summary)
    if command == "analyze" and settings["output"]["obs_seq"]:
        yield folder / "obs_seq.final"
    yield folder / "summary.json"


def _of_a_cycle(folder: Path) -> Iterator[Path]:
    yield folder / "checkpoint" / "state.json"
    yield from _matching(
        folder, rf"checkpoint/{FOLDER_NAME}/((ensemble|time_sums|inflation|past\d+)\.\d+\.npy|records\.npz|index\.json)"
    )
    yield from _matching(folder, rf"forecasts/{FOLDER_NAME}/[0-9]+\.np[yz]")
    yield from _matching(folder, r"work/[0-9]{6,}/[0-9]+/[^/]+")
    yield from _matching(folder, r"logs/member[0-9]{4,}\.log")
    states = (path for name in ("states", "smoothed") for path in _matching(folder, rf"{name}/[0-9]{{6,}}\.nc"))
    yield from filter(_signed, [folder / "history.nc", *states])


def _is_our_figure(path: Path) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return b"Matplotlib" in file.read(200)
    return False


def plainly_ours(folder: Path) -> list[Path]:
    """The files that the folder's summary or checkpoint accounts for."""
    found: list[Path] = []
    summary = _stored(folder / "summary.json", "command", "settings")
    if summary:
        with contextlib.suppress(LookupError, TypeError, AttributeError):
            found += list(_results(folder, summary))
    if _stored(folder / "checkpoint" / "state.json", "folder", "cycle"):
        found += _of_a_cycle(folder)
    figures = ["analysis.png", "history.png"] if found else []
    benchmarks = [path for path in [*folder.glob("bench-*.json"), folder / "scaling.json"] if _stored(path, "runs")]
    if benchmarks:
        found += benchmarks
        figures.append("scaling.png")
    return [*found, *filter(_is_our_figure, (folder / name for name in figures))]
