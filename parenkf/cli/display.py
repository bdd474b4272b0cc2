"""What a run shows: its progress, and a closing table."""

import contextlib
import os
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from parenkf.diagnostics.text_table import table
from parenkf.errors import counted
from parenkf.kernels.compiler.jit import compiling

_SECONDS_BETWEEN_LINES = 15
_SECONDS_BETWEEN_KERNELS = 2
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")


def _on_terminal() -> bool:
    """Under mpiexec a rank writes to a pipe, so it is the launcher's own output that counts."""
    process = os.getppid()
    with contextlib.suppress(OSError, ValueError):
        for _ in range(2):
            if Path(f"/proc/{process}/comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{process}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
    return sys.stderr.isatty()


class ProgressDisplay:
    """A bar on a terminal. In a log, a line for each phase and then a few a minute."""

    def __init__(self) -> None:
        self._terminal = _on_terminal()
        self._phase = ""
        self._bar = None
        self._began = self._said = 0.0
        self._first = 0
        self._compiled = 0.0
        self._said_of_kernels: float | None = None
        compiling.listeners["display"] = self._announce_compiling

    def _announce_compiling(self, name: str) -> None:
        now = time.monotonic()
        if self._said_of_kernels is None:
            line = "Compiling kernels for this machine: some thirty for a first run, and a few for a new method."
            line += "\nLater runs reuse them; see `parenkf compile`."
        elif now > self._said_of_kernels + _SECONDS_BETWEEN_KERNELS:
            line = f"compiling: {compiling.count - 1} kernels done in {compiling.seconds:.0f} s, now {name.strip('_')}"
        else:
            return
        self._said_of_kernels = now
        self.close()
        print(line, file=sys.stderr, flush=True)

    def __call__(self, phase: str, done: int, total: int) -> None:
        now = time.monotonic() - compiling.seconds
        new = phase != self._phase
        if new:
            self._phase = phase
            self._began = now
            self._first = done
        if self._terminal:
            self._draw(new, done, total)
        elif new or (now > self._said + _SECONDS_BETWEEN_LINES and self._first < done < total):
            left = "" if new else f", about {(now - self._began) * (total - done) / (done - self._first):.0f} s left"
            print(f"{phase}: {done} of {total}{left}", file=sys.stderr, flush=True)
            self._said = now

    def _draw(self, new: bool, done: int, total: int) -> None:
        from tqdm import tqdm

        if new or self._bar is None or self._compiled != compiling.seconds:  # its pace is then measured anew
            self._compiled = compiling.seconds
            self.close()
            self._bar = tqdm(desc=self._phase, total=total, initial=done, leave=False, ncols=79, unit="")
        assert self._bar is not None
        self._bar.update(done - self._bar.n)
        if done == total:
            self.close()

    def close(self) -> None:
        """Take down the bar, if there is one."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _footer(summary: Mapping[str, Any]) -> list[str]:
    seconds = ", ".join(f"{name} {value:.1f}" for name, value in summary["seconds"].items())
    ranks = f"{summary['ranks']} {'ranks' if summary['ranks'] > 1 else 'rank'}"
    ranks += f" of {summary['threads']} {'threads' if summary['threads'] > 1 else 'thread'}"
    writers = ""
    if summary["ranks"] > 1 and "writers" in summary:
        each = "many writers" if summary["writers"] == "many" else "one writer"
        writers = f", on {summary['file_system']}, with {each} for a file"
    return [
        *(f"Note: {note}" for note in summary.get("notes", ())),
        f"Seconds: {seconds}; {ranks}, at most {max(summary['peak_rss_mb']):.0f} MiB each",
        f"Results: {summary['settings']['output']['directory']}{writers}",
    ]


def _score_tables(summary: Mapping[str, Any]) -> list[str]:
    groups = {group: summary.get(group) for group in ("withheld", "evaluated")}
    groups["leads"] = {
        f"{kind}, lead {lead}": scores
        for kind, by_lead in summary.get("leads", {}).items()
        for lead, scores in enumerate(by_lead, 1)
    }
    tables = []
    for group, rows in groups.items():
        if rows:
            keys = [key for key in next(iter(rows.values())) if key not in ("prior_bias", "prior_spread")]
            cells = ([name, *map(row.get, keys)] for name, row in list(rows.items())[:30])
            tables.append(table([group, *(key.replace("_", " ") for key in keys)], cells))
    return tables


def closing_table(summary: Mapping[str, Any]) -> str:
    """What a command prints of its summary."""
    keys: tuple[str, ...]
    lines = [f"Observations: {counted(summary['counts'])}"] if "counts" in summary else []
    types = summary.get("innovations")
    if types:
        keys = (
            "count",
            "prior_bias",
            "prior_rms",
            "expected_rms",
            "posterior_rms",
            "error_sd",
            "desroziers_error_sd",
        )
        keys += tuple(key for key in ("dfs", "impact") if any(key in row for row in types.values()))
        lines.append(
            table(
                ["innovations", *(key.replace("_", " ") for key in keys)],
                ([name, *map(row.get, keys)] for name, row in list(types.items())[:30]),
            )
        )
    lines += _score_tables(summary)
    if summary.get("misfit"):
        headings = ["misfit by iteration", *(key.replace("_", " ") for key in list(summary["misfit"][0])[1:])]
        lines.append(table(headings, (list(row.values()) for row in summary["misfit"])))
    if summary.get("parameters"):
        keys = "prior_mean", "prior_sd", "posterior_mean", "posterior_sd", "posterior_q05", "posterior_q95"
        cells = ([name, *map(row.get, keys)] for name, row in list(summary["parameters"].items())[:30])
        lines.append(table(["parameters", *(key.replace("_", " ") for key in keys)], cells))
    terms = [[kind, *term] for kind, by_term in summary.get("biases", {}).items() for term in by_term.items()]
    lines += [table(["biases", "term", "estimate"], terms[:30])] if terms else []
    moved = {name: row for name, row in summary.get("largest_increments", {}).items() if row["increment"]}
    moved = {name: row for name, row in moved.items() if name not in summary.get("parameters", ())}
    if moved:
        places = {
            name: [f"{key} {row[key]:.5g}" for key in ("lon", "lat", "x", "y", "level") if key in row]
            for name, row in moved.items()
        }
        rows = [[name, row["increment"], ", ".join(places[name])] for name, row in list(moved.items())[:30]]
        lines.append(table(["largest increments", "of the mean", "at"], rows))
    if any(summary.get("clipped", {}).values()):
        clipped = {f"of {name}": count for name, count in summary["clipped"].items()}
        lines.append(f"Values clipped to their bounds: {counted(clipped)}")
    variables = summary.get("by_variable")
    if variables:
        keys = tuple(next(iter(variables.values())))
        means = list(variables.items())
        if len(variables) > 1:
            means.append(("together", summary))
        lines.append(
            f"{summary['cycles']:,} cycles of {summary['members']} members; "
            f"{summary['assimilated']:,} observations assimilated"
        )
        lines.append(
            table(
                ["time means", *(key.replace("_", " ") for key in keys)],
                ([name, *map(row.get, keys)] for name, row in means),
            )
        )
    return "\n".join(lines + _footer(summary))
