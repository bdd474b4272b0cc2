"""`parenkf init`: a config for some member files, with what could not be inferred as settings to fill in."""

import contextlib
import glob
import itertools
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from parenkf.cli.suggest_observations import are_stations, propose
from parenkf.config.loading import load_config
from parenkf.errors import InputError, Warnings
from parenkf.observations.readers.archives.prepbufr import UNUSED_MARK, WORST_GOOD_MARK
from parenkf.observations.readers.registry import ARCHIVES, PREPBUFR
from parenkf.observations.usual_errors import SOURCE
from parenkf.state.bounds import as_setting
from parenkf.state.catalog import Catalog
from parenkf.state.conventions.convention import Convention, as_toml
from parenkf.state.conventions.registry import convention_of
from parenkf.state.fields import Field, Schema
from parenkf.state.inference import infer_schema
from parenkf.state.joining import join_catalogs
from parenkf.state.proposal import state_variables
from parenkf.state.units import to_si
from parenkf.state.valid_times import is_time
from parenkf.storage.carried import without_state
from parenkf.storage.formats.registry import catalog_in, format_of, is_member
from parenkf.storage.matching import as_wholes, kind_of, members_matching
from parenkf.storage.members import find_member_dimension, grid_paths, joined_catalog, with_grid
from parenkf.storage.patterns import expand, natural
from parenkf.storage.pieces.names import as_the_model_names
from parenkf.storage.tiles import group_tiles

_LARGE_NETWORK = 20_000  # observations
_MOST_SHOWN = 40
_FILES_OPENED = 64
_CUTOFF_CELLS = 15
_SHALLOWEST_SEA, _DEEPEST_REACH = 100.0, 1000.0  # m


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_-]+", name) else _toml(name)


def _comment(text: str) -> str:
    return "# " + "".join(character if character.isprintable() else " " for character in text)


def _common_pattern(names: Sequence[str]) -> str:
    start = os.path.commonprefix(list(names))
    end = os.path.commonprefix([name[len(start) :][::-1] for name in names])[::-1]
    return names[0] if len(names) == 1 else f"{glob.escape(start.rstrip('0123456789'))}*{glob.escape(end)}"


def _pattern(paths: list[Path], given: Sequence[str]) -> Any:
    """Return one pattern, or one for each kind of file, if that matches these files and no others; else their names."""
    if len(given) > len(paths) and all(path == as_the_model_names(path) for path in paths):  # as for pieces
        given = [str(path) if os.path.isabs(given[0]) else os.path.relpath(path) for path in paths]
    if len(given) == 1 or members_matching(_common_pattern(given), Path.cwd()) == paths:
        return _common_pattern(given)
    kinds: dict[str, list[str]] = {}
    for name in given:
        kinds.setdefault(kind_of(Path(name)), []).append(name)
    patterns = list(map(_common_pattern, kinds.values()))
    is_one_each = len(set(map(len, kinds.values()))) == 1 < len(kinds)
    matches = (path for pattern in patterns for path in members_matching(pattern, Path.cwd()))
    return patterns if is_one_each and sorted(matches, key=natural) == paths else list(given)


def _schema_of(catalog: Catalog, names: list[str]) -> Schema:
    settings = {"ensemble": {"variables": names}}
    try:  # on the sphere if it can be, as a projection can
        return infer_schema(catalog, load_config(settings | {"localization": {"cutoff_km": 1.0}}))
    except InputError:
        schema = infer_schema(catalog, load_config(settings))
        if schema.space and schema.space.spherical and all(field.grid.space for field in schema.fields):
            raise
        return schema


def _inspect(catalog: Catalog, names: list[str]) -> tuple[list[Field], list[str]]:
    fields = list[Field]()
    problems = list[str]()
    with contextlib.suppress(InputError):
        return list(_schema_of(catalog, names).fields), []
    for name in names[: 10 * _MOST_SHOWN]:
        try:
            fields += _schema_of(catalog, [name]).fields
        except InputError as error:
            problems.append(str(error))
    return fields, list(dict.fromkeys(problems))


def _grid_advice(catalog: Catalog, fields: list[Field], problems: list[str], mesh: str | None) -> list[str]:
    lines = [f"file = {_toml(mesh)}"] if mesh else []
    lines += [_comment(f"To settle: {problem}") for problem in problems[:5]]
    if not fields:
        lines += [
            "# No coordinates were found. Name them, or the file that holds them:",
            '# lon = "..."',
            '# lat = "..."',
            '# file = "mesh.nc"',
        ]
    vertical = convention_of(catalog).vertical()
    if vertical:
        lines.append(f"vertical = {_toml(vertical)}  # their sum is the pressure")
    elif any(field.vertical and not (field.vertical.quantity or field.vertical.formula) for field in fields):
        lines.append('# vertical = "..."  # a 3-D pressure or height, if observations are placed by one')
    return ["", "[grid]", *lines] if lines else []


def _cutoff(fields: list[Field]) -> list[str]:
    space = fields[0].grid.space if fields else None
    if space is None:
        return ["# cutoff_km = 1000.0"]
    xyz = space.embed(*fields[0].grid.coordinates())
    xyz = xyz[~np.isnan(xyz).any(1)]
    gaps = [np.linalg.norm(xyz - point, axis=1) for point in xyz[:: len(xyz) // 20 + 1]]
    spacing = np.median([gap[gap > 0].min(initial=np.inf) for gap in gaps]) / space.length(1.0)
    guess = float(f"{min(_CUTOFF_CELLS * spacing, 5000 if space.spherical else 1e30):.1g}")
    key = "cutoff_km" if space.spherical else "cutoff"
    return [f"{key} = {guess}  # where an observation's weight reaches zero; a first guess"]


def _vertical_cutoff(catalog: Catalog, fields: list[Field]) -> list[str]:
    """For an ocean, where a few members would else let the surface's observations spoil the deep water."""
    levels = [field.vertical for field in fields if field.vertical and field.levels > 1]
    if not levels or not all(vertical.submerged and "length" in vertical.quantities for vertical in levels):
        return []
    by_formula = any(vertical.formula for vertical in levels)
    if levels[0].quantity == "length":
        deepest = float(to_si(np.abs(levels[0].values).max(), levels[0].units))
    else:
        floor = catalog.get(levels[0].formula.fields.get("depth", "")) if levels[0].formula else None
        deepest = float(np.nanmax(floor.values)) if floor else _DEEPEST_REACH
    if deepest < _SHALLOWEST_SEA:  # it is soil
        return []
    is_in_metres = not by_formula and all(vertical.units == "m" for vertical in levels)
    return [
        f"vertical_cutoff = {float(f'{min(deepest, _DEEPEST_REACH):.1g}')}  # in m; a first guess",
        *([] if is_in_metres else ['vertical_coordinate = "height"']),
    ]


def _by_type(key: str, values: Mapping[str, Any], remark: str = "") -> list[str]:
    """A table of its own, with a line for each type."""
    lines = [f"{_key(kind)} = {_toml(value)}" for kind, value in values.items()]
    return ["", f"[observations.{key}]" + (f"  # {remark}" if remark else ""), *lines] if lines else []


def _observations(patterns: Sequence[str], catalog: Catalog, settings: Mapping[str, Any] | None) -> list[str]:
    """`settings` are those of the members, if they were understood."""
    if not patterns:
        formats = "CSV (variable, lon, lat, level, value, error_sd), obs_seq, IODA, BUFR, Argo, CF and others"
        return [f'files = "obs.csv"  # {formats}', "# outlier_sigma = 3.0"]
    paths = _matching(patterns)
    lines = [
        f"files = {_toml(_pattern(paths, sorted(patterns, key=lambda p: natural(Path(p)))))}",
        "outlier_sigma = 4.0",
    ]
    if settings is None:
        return lines
    with Warnings(held=True):
        is_twin = are_stations(paths, catalog, settings)
        found = propose(paths, catalog, settings, is_twin)
    twin = [
        "",
        "[twin]  # the file has no values, so they are drawn from a truth",
        lines[0].replace("files", "stations", 1),
    ]
    twin += ['# truth = "truth.nc"', "# error_sd = 0.5  # if the file has none"]
    lines = lines[is_twin:]
    if found.observations >= _LARGE_NETWORK:
        lines.append('order = "parallel"  # so that the ranks of a serial filter work side by side')
    if found.formats & set(ARCHIVES):
        lines.append('duplicates = "drop"  # reports are often sent twice')
    if PREPBUFR in found.formats:
        lines.append(
            f"max_qc = {WORST_GOOD_MARK}  # {UNUSED_MARK} also takes what NCEP does not use, such as land stations"
        )
    if found.evaluated:
        lines.append(f"evaluate = {_toml(found.evaluated)}  # they repeat what other types say")
    if found.left_out:
        lines.append("skip_unknown = true  # which leaves out:")
        lines += [_comment(f"  {kind}: {reason}") for kind, reason in list(found.left_out.items())[:_MOST_SHOWN]]
    lines += [_comment(f"{kind} is compared with its variable as it is: {why}") for kind, why in found.plain.items()]
    lines += _by_type("quantities", found.quantities)
    for kind, retrieval in found.retrievals.items():
        lines += _by_type(f"retrievals.{kind}", retrieval)
    lines += _by_type("units", found.units, "the files give none; guessed from the size of their values")
    published = {kind: profile for kind, profile in found.published_errors.items() if isinstance(profile, float)}
    source = f"{SOURCE}, or else first guesses" if published else "first guesses"
    lines += _by_type("error_sd", published | found.error_sd, f"the files give none; {source}, in their units")
    for kind, profile in found.published_errors.items():
        if kind not in published:
            lines += _by_type(f"error_profiles.{kind}", msgspec.to_builtins(profile), SOURCE)
    return lines + twin * is_twin


def _for_the_model(catalog: Catalog, convention: Convention, analysed: list[str]) -> list[str]:
    """The tables that make the analysis a state from which the model can start."""
    dependents = convention.dependents_of(analysed)
    dependents = {
        name: dependent for name, dependent in dependents.items() if set(dependent.of) <= {*analysed, *dependents}
    }
    with Warnings(held=True):
        implied = _schema_of(catalog, list(dict.fromkeys([*analysed, *dependents]))).implied
    entries = {
        "dependent": {name: as_toml(dependent) for name, dependent in dependents.items()},
        "bounds": {name: as_setting(ends) for name, ends in implied.bounds.items()},
        "sum_bounds": {name: as_setting(ends) for name, ends in implied.sum_bounds.items()},
        "ratio_bounds": {
            name: "{ " + ", ".join(f"{_key(other)} = {as_setting(ends)}" for other, ends in others.items()) + " }"
            for name, others in implied.ratio_bounds.items()
        },
    }
    lines = (
        ["", _comment(f"In {convention.name} itself, set {convention.own_settings}")] if convention.own_settings else []
    )
    for table, settings_of_table in entries.items():
        lines += (
            ["", f"[{table}]", *(f"{_key(name)} = {text}" for name, text in settings_of_table.items())]
            if settings_of_table
            else []
        )
    return lines


def _with_dimension(paths: Iterable[Path], dimension: str) -> set[str]:
    """The variables of some files that lie along a dimension."""
    names = set()
    for path in paths:
        with contextlib.closing(format_of(path).open(path)) as file:
            names |= {name for name in file.names if dimension in file.layout(name).dims}
    return names


def _matching(patterns: Sequence[str]) -> list[Path]:
    """Return the files that some patterns match. The shell may have made a pattern of each piece of each member."""
    files = [expand(pattern, Path.cwd(), is_member) or members_matching(pattern, Path.cwd()) for pattern in patterns]
    for pattern, matches in zip(patterns, files, strict=True):
        if not matches:
            raise InputError(f"no file matches {pattern!r}")
    return sorted(as_wholes(dict.fromkeys(itertools.chain(*files))), key=natural)


def suggest_config(patterns: Sequence[str], mesh: str | None, observations: Sequence[str] = ()) -> str:
    """The text of a config."""
    matched = _matching(patterns)
    carried = without_state(matched, None)
    paths = [path for path in matched if path not in carried]
    dimension = find_member_dimension(paths[0])
    notes = []
    catalog = catalog_in(paths[0], dimension)
    has_records = convention_of(catalog).starts_from_latest_record()
    record = next((dim for v in catalog.values() for dim in v.dims if has_records and is_time(dim, catalog)), None)
    if record:
        notes = ['record = "latest"  # the model starts from the latest of a restart\'s records']
    elif len(group_tiles(paths)) == 1 and not dimension:
        dimension = next((dim for v in catalog.values() for dim in v.long_dims if is_time(dim, catalog)), None)
        notes = (
            [f"member_dimension = {_toml(dimension)}  # a guess: there is one file"]
            if dimension
            else ["# This is one state; `parenkf perturb` makes an ensemble of it."]
        )
    groups = group_tiles(paths)
    opened = [
        joined_catalog(group, dimension, record=record)
        for group in groups[:8] + groups[:: len(groups) // _FILES_OPENED + 1]
    ]
    kinds = {frozenset(part): part for part in reversed(opened)}
    member = join_catalogs(list(kinds.values())[::-1])  # a member may be split over files
    catalog = with_grid(member, grid_paths(load_config({"grid": {"file": mesh}}), groups[0]))
    convention = convention_of(catalog)
    names = state_variables(member, convention, opened)
    if dimension:
        by_member = _with_dimension(itertools.chain(*groups[:8]), dimension)
        names = [name for name in names if name in by_member]
    with Warnings(held=True):  # `check` gives them, for the config as it then is
        found, problems = _inspect(catalog, names) if names else ([], [])
    fields = [field for field in found if field.grid.space]
    chosen = [field.name for field in fields] or names
    lines = [
        "# Paths count from this file's folder. Try `parenkf check` on it, then `parenkf analyze`.",
        "",
        "[ensemble]",
    ]
    lines += [
        f"files = {_toml(_pattern(matched, sorted(patterns, key=lambda p: natural(Path(p)))))}",
        *notes,
        f"variables = {_toml(chosen[:_MOST_SHOWN])}",
    ]
    for field in sorted(fields, key=lambda field: field.name not in chosen)[:_MOST_SHOWN]:
        described = "; ".join(part.describe() for part in (field.grid, field.vertical) if part)
        lines.append(_comment(f"  {field.name} [{field.units or 'no units'}]: {described}"))
    lines += [_comment(f"  left out: {v.problem}") for v in member.values() if v.problem][:_MOST_SHOWN]
    lines += _grid_advice(catalog, fields, problems, mesh)
    settings = {
        "ensemble": {"variables": chosen[:_MOST_SHOWN]},
        "grid": {"vertical": convention_of(catalog).vertical()},
        "localization": {"cutoff_km": 1.0}
        if fields and fields[0].grid.space and fields[0].grid.space.spherical
        else {},
    }
    lines += ["", "[observations]", *_observations(observations, catalog, settings if fields else None)]
    with contextlib.suppress(InputError):  # as for variables on different kinds of surface, which `check` will name
        lines += _for_the_model(catalog, convention, chosen[:_MOST_SHOWN])
    lines += [
        "",
        "[localization]",
        *_cutoff(fields),
        *_vertical_cutoff(catalog, fields),
        "",
        "[inflation]",
        "# prior = 1.02  # multiplies deviations",
    ]
    return "\n".join([*lines, "", "[output]", 'directory = "posterior"'])
