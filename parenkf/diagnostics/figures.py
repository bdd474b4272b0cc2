"""What all figures share."""

import functools
import io
import os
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


def new_panels(
    count: int, columns: int, width: float, height: float, title_height: float = 0.0, **sharing: Any
) -> tuple[Any, list[Any]]:
    """A figure of `count` panels of this size, in rows of at most `columns`."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure, axes = new_figure(rows, columns, width * columns, height * rows + title_height, **sharing)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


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


def check_new_figure(path: Path) -> None:
    """Refuse, before any long work, a file that `save_new` could not write."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"the name of a figure must end in .png, .pdf or .svg, which {path} does not")
    if os.path.lexists(path) or not path.parent.is_dir():
        raise InputError(f"{path} must be a new file, in a folder that exists")
    new_figure(1, 1, 1, 1)


def save_new(figure: Any, path: Path) -> None:
    """Outside a run's folder, where no file may be replaced."""
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=100, format=path.suffix[1:].lower())
    with open(path, "xb") as file:
        file.write(drawn.getvalue())


def publish(figure: Any, path: Path) -> Path:
    """In a run's folder, where only our own figure may be replaced."""
    return Ledger(path.parent).publish(path, functools.partial(save, figure))
