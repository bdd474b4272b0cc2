"""The results of `parenkf bench`, from one job or many."""

from pathlib import Path
from typing import Any

from parenkf.diagnostics.figures import GREY, new_figure
from parenkf.storage.ledger import Ledger
from parenkf.storage.output_folder import read_json, write_json


def scaling_figure(folder: Path) -> Any:
    """The times of a benchmark against its ranks. It also collects all the runs in scaling.json."""
    runs = sorted(
        (run for path in sorted(folder.glob("bench-*.json")) for run in read_json(path)["runs"]),
        key=lambda run: run["ranks"],
    )
    Ledger(folder).publish(folder / "scaling.json", lambda path: write_json(path, {"runs": runs}))
    series: dict[str, list[dict[str, Any]]] = {}
    for run in runs:
        case = run.get("case") or f"T{run['truncation']}"
        series.setdefault(f"Strong scaling, {case}" if run["series"] == "strong" else "Weak scaling", []).append(run)
    figure, (axes,) = new_figure(1, len(series), 5.5 * len(series), 4.6)
    for panel, (title, points) in zip(axes, series.items(), strict=True):
        ranks = [point["ranks"] for point in points]
        for phase in (name for name, seconds in points[0]["seconds"].items() if seconds):
            panel.loglog(ranks, [point["seconds"][phase] for point in points], marker="o", label=phase)
        first = points[0]["seconds"]["update"]
        panel.loglog(
            ranks,
            [first * (1 if "Weak" in title else ranks[0] / count) for count in ranks],
            ":",
            color=GREY,
            label="ideal update",
        )
        panel.set(title=f"{title}, {points[0]['members']} members", xlabel="ranks", ylabel="seconds")
        panel.set_xticks(ranks, map(str, ranks))
        panel.set_xticks([], minor=True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
