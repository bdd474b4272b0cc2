"""What `parenkf tune` says of the settings that it found."""

import json
import math
from operator import attrgetter
from typing import NamedTuple

from parenkf.config.editing import Changes
from parenkf.config.tables import Config
from parenkf.diagnostics.bootstrap import Difference
from parenkf.diagnostics.text_table import table


class Score(NamedTuple):
    """One type's root-mean-square errors at hidden places. The expected ones are from spread and error together."""

    observations: int
    prior: float
    before: float
    after: float
    change: Difference
    expected_before: float
    expected_after: float


class Tuned(NamedTuple):
    """The new settings, and the evidence for them."""

    changes: Changes
    scores: dict[str, Score]
    curves: dict[str, dict[float, float]]  # by setting and by factor on it: the error, over that of the best
    used: int  # observations
    offered: int
    gross: int
    is_better: bool  # if not, only the spread was tuned


def _shown(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace('"', "").replace(":", " =") if value else "not set"


def evidence(tuned: Tuned, config: Config, analyses: int) -> str:
    """The scores before and after, the changes, and how much each setting matters."""
    some = f"{tuned.used:,} of {tuned.offered:,} observations"
    gross = f"; {tuned.gross:,} gross errors are not scored" if tuned.gross else ""
    headings = ["hidden", "count", "prior", "before", "after", "change", "95 % interval", "expected before", "after"]
    rows = [
        [
            *(kind, score.observations, score.prior, score.before, score.after, score.change.value),
            "too few places" if math.isnan(score.change.low) else f"{score.change.low:.3g} to {score.change.high:.3g}",
            *(score.expected_before, score.expected_after),
        ]
        for kind, score in tuned.scores.items()
    ]
    lines = [
        f"Tuned on {some}{gross}. Root-mean-square errors of {config.filter.method} at hidden places:",
        table(headings, rows),
    ]
    if not tuned.is_better:
        lines.append("Nothing that was tried gives a better mean than these settings, so those stay.")
    if tuned.changes:
        rows = [[key, _shown(attrgetter(key)(config)), _shown(value)] for key, value in tuned.changes.items()]
        lines.append(table(["setting", "was", "now"], rows))
    if tuned.curves:
        rows = [[key, *(f"{curve[factor] - 1:+.1%}" for factor in (0.5, 2.0))] for key, curve in tuned.curves.items()]
        lines.append(table(["the error's change", "if halved", "if doubled"], rows))
    lines.append(
        "The same places chose the settings, so expect a little less; observations.withhold gives a fair score."
    )
    lines.append(
        "One analysis cannot tune the inflation of a cycle, where the spread feeds back."
        if analyses == 1
        else "These forecasts came from the old settings. Inflation feeds back in a cycle, so run it and tune again."
    )
    return "\n".join(lines)
