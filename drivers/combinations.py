"""Writes docs/combinations.md from the table of features that cannot go together."""

from pathlib import Path

from parenkf.methods.registry import METHODS
from parenkf.scheme.features import CONFLICTS, Feature, Methods

PAGE = Path(__file__).resolve().parents[1] / "docs" / "combinations.md"
_START = """# What goes with what

Any two features work together, unless this table has them in one row. `analyze`, `cycle`, `check`, `tune` and Python
refuse such a pair by name, before any observation is read. `python drivers/combinations.py` makes this page from the
code.

| Feature | Cannot be used with | Because |
|---|---|---|
"""
_END = """
A few refusals depend on the inputs. Precomputed H(x) belongs to the members, so it goes with no static states,
formula, vertical modes, background or recomputed priors. Recomputed priors need plain interpolation. In a cycle, they
and vertical modes see only the present state, so observations within the forecast need `cycle.timing =
"interpolated"`.

[Methods](methods.md#features-together) says what some of the other pairs mean.
"""


def _named(feature: Feature | Methods) -> str:
    if isinstance(feature, Methods):
        return ", ".join(f"`{name}`" for name, method in METHODS.items() if feature.test(method))
    first, _, rest = feature.name.partition(" ")
    if rest.startswith("="):
        return f"`{feature.name}`"
    return f"`{first}` {rest}".strip() if "." in first or first.startswith("[") else feature.name


def page() -> str:
    """Return the text of the page. Features that are refused with the same others for one reason share a row."""
    rows: dict[tuple[str, str], list[str]] = {}
    for feature, others, reason in CONFLICTS:
        rows.setdefault((", ".join(map(_named, others)), reason), []).append(_named(feature))
    lines = (
        f"| {', '.join(own)} | {others} | {reason[0].upper()}{reason[1:]} |\n" for (others, reason), own in rows.items()
    )
    return _START + "".join(lines) + _END


if __name__ == "__main__":
    PAGE.write_text(page())
