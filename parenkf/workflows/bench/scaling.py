"""Strong and weak scaling, on the first 1, 2, 4, ... ranks of one job."""

import math
import platform
import shutil
import tempfile
import timeit
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import load_config
from parenkf.diagnostics.timing import Stopwatch, forget_peak_memory
from parenkf.errors import InputError
from parenkf.parallel.world import World
from parenkf.storage.output_folder import write_json
from parenkf.workflows.analyze import run_analysis
from parenkf.workflows.bench.case import write_case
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
_WARM_UP = (5, 4)  # a truncation and members that only load the kernels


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
        **{key: [rank[key] for rank in ranks] for key in ("pairs", "rows_kept", "collectives", "bytes_received")},
    }


def run_benchmark(
    world: World,
    folder: Path,
    truncations: Sequence[int],
    members: int,
    rank_counts: Sequence[int],
    weak: bool,
    forecast: bool,
    report: Callable[[dict[str, Any]], None],
) -> Path:
    """Collective. In weak scaling the truncation grows so that a rank's share of the state stays about the same."""
    counts = sorted(set(rank_counts) or {world.size, *(2**k for k in range(world.size.bit_length()))})
    if not 1 <= counts[0] <= counts[-1] <= world.size:
        raise InputError(f"--ranks must be from 1 to {world.size}, the ranks that this job has")
    plan = {("strong", truncation): counts for truncation in truncations}
    plan |= {(f"weak {count}", round((truncations[0] + 1) * math.sqrt(count)) - 1): [count] for count in counts if weak}
    for _, truncation in plan:
        load_config({"model": {"truncation": truncation}, "twin": {"members": members}})
    world.from_root(lambda: folder.mkdir(parents=True, exist_ok=True))
    scratch, runs = world.from_root(lambda: Path(tempfile.mkdtemp(prefix="case-", dir=folder))), []
    try:
        _measure(world, write_case(world, scratch, *_WARM_UP), forecast)
        for (series, truncation), sizes in plan.items():
            world.from_root(lambda: shutil.rmtree(scratch))
            settings = write_case(world, scratch, truncation, members)
            for size in sizes:
                team = world.split(world.rank < size)
                with world.together():
                    if world.rank < size:
                        runs.append(
                            {
                                "series": series.split()[0],
                                "truncation": truncation,
                                "members": members,
                                **_measure(team, settings, forecast),
                            }
                        )
                        report(runs[-1])
                team.free()
    finally:
        if world.is_root:
            shutil.rmtree(scratch, ignore_errors=True)
    path = folder / f"bench-{'-'.join(map(str, counts))}.json"
    world.from_root(
        lambda: write_json(
            path,
            {
                "machine": platform.machine(),
                "matrix_rate": matrix_rate(),
                "forecast_hours": FORECAST_HOURS,
                "runs": runs,
            },
        )
    )
    return path
