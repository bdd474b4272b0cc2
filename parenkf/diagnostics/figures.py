"""What all figures share."""

import functools
from pathlib import Path
from typing import Any

from parenkf.errors import InputError
from parenkf.storage.ledger import Ledger

BLUE, ORANGE, GREEN, GREY = "#1f6fb4", "#d9731a", "#2e9467", "#6b6b6b"


def new_figure(rows: int, columns: int, width: float, height: float, **sharing: Any) -> tuple[Any, Any]:
    """A figure, and its axes as (rows, columns). It needs no screen."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("figures need matplotlib; install parenkf with the extra [plot]") from None
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """A user's name, which matplotlib must not take for a formula, nor leave out of a legend for its first _."""
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def with_units(name: str, units: str) -> str:
    """A label for an axis or a colour bar."""
    return literal(f"{name} ({units})" if units not in ("", "1") else name)


def save(figure: Any, path: Path) -> Path:
    """Write a figure to a file that need not be guarded."""
    figure.savefig(path, dpi=100)
    return path


def publish(figure: Any, path: Path) -> Path:
    """In a run's folder, where only our own figure may be replaced."""
    return Ledger(path.parent).publish(path, functools.partial(save, figure))
