"""Strong and weak scaling, on the first 1, 2, 4, ... ranks of one job."""

import math
import platform
import shutil
import tempfile
import timeit
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.loading import load_config
from parenkf.diagnostics.timing import Stopwatch, forget_peak_memory
from parenkf.errors import InputError
from parenkf.parallel.world import World
from parenkf.storage.ledger import Ledger
from parenkf.storage.output_folder import write_json
from parenkf.workflows.analyze import run_analysis
from parenkf.workflows.bench.case import write_case
from parenkf.workflows.bench.ocean import write_ocean
from parenkf.workflows.forecast import forecast_all

PHASES = {
    "forecast": ("forecast",),
    "transpose": ("transpose", "gather"),
    "sweep": ("observe", "sweep"),
    "update": ("update",),
    "io": ("read", "write"),
    "plan": ("plan",),
}
FORECAST_HOURS = 6
_COUNTS = ("pairs", "rows_kept", "sweep_chain", "collectives", "messages", "bytes_received")
_OCEAN_SIZES = (32, 20_000)  # longitudes


class BenchCase(NamedTuple):
    """The atmosphere at a truncation, or the ocean with so many longitudes."""

    size: int
    is_ocean: bool = False

    @property
    def name(self) -> str:
        """The case's name, as results and figures show it."""
        return f"ocean {self.size}" if self.is_ocean else f"T{self.size}"

    def times(self, factor: int) -> "BenchCase":
        """With about so many times the values."""
        extra = int(not self.is_ocean)
        return self._replace(size=round((self.size + extra) * math.sqrt(factor)) - extra)

    def check(self, members: int) -> None:
        """Refuse a size that cannot be made."""
        load_config({"twin": {"members": members}, "model": {} if self.is_ocean else {"truncation": self.size}})
        if self.is_ocean and not _OCEAN_SIZES[0] <= self.size <= _OCEAN_SIZES[1]:
            raise InputError(f"an ocean has {_OCEAN_SIZES[0]} to {_OCEAN_SIZES[1]:,} longitudes, not {self.size:,}")

    def write(self, world: World, folder: Path, members: int) -> dict[str, Any]:
        """Collective: write its members and observations, and return its settings."""
        return (write_ocean if self.is_ocean else write_case)(world, folder, self.size, members)


_WARM_UP = {False: BenchCase(5), True: BenchCase(_OCEAN_SIZES[0], is_ocean=True)}  # they only load the kernels


def matrix_rate() -> float:
    """Operations a second in a float64 product on one core."""
    a = np.random.default_rng(0).random((2000, 2000))
    return 1.6e10 / float(np.median(timeit.repeat(lambda: a @ a, number=1, repeat=5)))


def _measure(team: World, settings: dict[str, Any], forecast: bool) -> dict[str, Any]:
    config = load_config(settings | {"forecast": {"hours": FORECAST_HOURS}})
    forget_peak_memory()
    summary = run_analysis(team, config, Stopwatch(), overwrite=True)
    ranks = summary["by_rank"]
    seconds = {
        name: float(np.mean([sum(rank["seconds"].get(part, 0) for part in parts) for rank in ranks]))
        for name, parts in PHASES.items()
    }
    if forecast:
        seconds["forecast"] = max(
            rank["seconds"]["forecast"] for rank in forecast_all(team, config, Stopwatch(), True)["by_rank"]
        )
    return {
        "ranks": team.size,
        "state_size": summary["state_size"],
        "observations": summary["counts"]["assimilated"],
        "seconds": seconds,
        "peak_rss_mb": summary["peak_rss_mb"],
        **{key: [rank[key] for rank in ranks] for key in _COUNTS},
    }


def limiting_phase(run: Mapping[str, Any], runs: Sequence[Mapping[str, Any]]) -> str | None:
    """Return the phase that has lost the most seconds against perfect scaling, since the first of the `runs` that it
    follows.
    """
    is_weak = run["series"] == "weak"
    first = next(
        other for other in runs if other["series"] == run["series"] and (is_weak or other["case"] == run["case"])
    )
    share = 1 if is_weak else first["ranks"] / run["ranks"]
    lost = {name: seconds - share * first["seconds"][name] for name, seconds in run["seconds"].items()}
    return None if first is run else max(lost, key=lost.__getitem__)


def run_benchmark(
    world: World,
    folder: Path,
    cases: Sequence[BenchCase],
    members: int,
    rank_counts: Sequence[int],
    weak: bool,
    forecast: bool,
    report: Callable[[dict[str, Any]], None],
) -> Path:
    """Collective. In weak scaling the first case grows so that a rank's share of the state stays about the same."""
    counts = sorted(set(rank_counts) or {world.size, *(2**k for k in range(world.size.bit_length()))})
    if not 1 <= counts[0] <= counts[-1] <= world.size:
        raise InputError(f"--ranks must be from 1 to {world.size}, the ranks that this job has")
    plan = [("strong", case, counts) for case in cases]
    plan += [("weak", cases[0].times(count), [count]) for count in counts if weak]
    for _, case, _ in plan:
        case.check(members)
    path = folder / f"bench-{'-'.join(map(str, counts))}.json"
    world.from_root(lambda: Ledger(folder).check_free([path]))
    world.from_root(lambda: folder.mkdir(parents=True, exist_ok=True))
    scratch = world.from_root(lambda: Path(tempfile.mkdtemp(prefix="case-", dir=folder)))
    runs = []
    try:
        for is_ocean in sorted({case.is_ocean for case in cases}):
            world.from_root(lambda: shutil.rmtree(scratch))
            _measure(world, _WARM_UP[is_ocean].write(world, scratch, 4), forecast and not is_ocean)
        for series, case, sizes in plan:
            world.from_root(lambda: shutil.rmtree(scratch))
            settings = case.write(world, scratch, members)
            for size in sizes:
                team = world.split(world.rank < size)
                with world.together():
                    if world.rank < size:
                        runs.append(
                            {
                                "series": series,
                                "case": case.name,
                                "truncation": None if case.is_ocean else case.size,
                                "members": members,
                                **_measure(team, settings, forecast and not case.is_ocean),
                            }
                        )
                        runs[-1]["limited_by"] = limiting_phase(runs[-1], runs)
                        report(runs[-1])
                team.free()
    finally:
        if world.is_root:
            shutil.rmtree(scratch, ignore_errors=True)

    def write(partial: Path) -> None:
        machine = {"machine": platform.machine(), "matrix_rate": matrix_rate()}
        write_json(partial, {**machine, "forecast_hours": FORECAST_HOURS, "runs": runs})

    return world.from_root(lambda: Ledger(folder).publish(path, write))
