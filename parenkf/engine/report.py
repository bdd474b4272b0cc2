"""The summary's account of a run: what each rank spent, how files were written, and what slowed it."""

from collections.abc import Mapping, Sequence
from typing import Any

from parenkf.diagnostics.timing import Stopwatch, peak_memory_mb
from parenkf.engine.engine import Engine
from parenkf.engine.update.sweep import Effort
from parenkf.parallel.threads import thread_count
from parenkf.parallel.world import World
from parenkf.scheme.scheme import Scheme

_LONG_CHAIN = 2000  # observations


def spent_by_rank(world: World, clock: Stopwatch, effort: Effort) -> dict[str, Any]:
    """Collective: return what each rank spent, for a summary."""
    own = {
        "pairs": effort.pairs,
        "rows_kept": effort.rows_kept,
        "sweep_chain": effort.chain,
        "collectives": world.collectives,
        "messages": world.messages,
        "bytes_received": world.bytes_received,
    }
    ranks = world.gather(own | {"seconds": clock.reading(), "peak_rss_mb": round(peak_memory_mb(), 1)})
    return {
        "ranks": world.size,
        "threads": world.largest(thread_count()),
        "peak_rss_mb": [rank.pop("peak_rss_mb") for rank in ranks],
        "by_rank": ranks,
    }


def how_written(engine: Engine) -> dict[str, str]:
    """Return the summary's keys that say whether a file may have many writers, and on what file system."""
    many = engine.writers.many and engine.world.size > 1
    return {"writers": "many" if many else "one", "file_system": engine.writers.file_system}


def notes_on_speed(scheme: Scheme, by_rank: Sequence[Mapping[str, Any]], analyses: int = 1) -> list[str]:
    """Advice for a run that a setting has slowed. It is no warning, since the result is as good."""
    chain = max(rank["sweep_chain"] for rank in by_rank) // analyses
    kept = max(rank["rows_kept"] for rank in by_rank)
    if scheme.observations.order == "files" and scheme.sweeps_locally and chain > max(1.25 * kept, _LONG_CHAIN):
        return [
            f"in the order of the files, {chain:,} observations had to wait for each other, though no rank needed "
            f"more than {kept:,}; observations.order = 'parallel' lets the ranks work side by side"
        ]
    return []
