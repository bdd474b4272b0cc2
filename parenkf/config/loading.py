"""From a TOML file or a mapping, and `--set` overrides, to a checked `Config`."""

import codecs
import functools
import math
import os
import re
import tomllib
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from parenkf.config.idle import warn_of_idle_settings
from parenkf.config.rules import check_rules
from parenkf.config.tables import FORMAT_VERSION, Config, Section
from parenkf.errors import InputError, suggestion
from parenkf.methods.registry import METHODS

LARGEST_FILE = 4 << 20
DEEPEST = 16


def load_config(source: str | os.PathLike[str] | Mapping[str, Any], overrides: Iterable[str] = ()) -> Config:
    """From a TOML file or a mapping of tables. `overrides` are as `--set` takes them."""
    if isinstance(source, Mapping):
        settings = _plain(source)
        folder = Path.cwd()
    else:
        settings = _plain(_read_toml(Path(source)))
        folder = Path(os.path.abspath(source)).parent
    for override in overrides:
        _override(settings, override)
    if settings.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"format_version {settings['format_version']} is not one that this parenkf reads; upgrade it")
    folder = folder / str(settings.pop("folder", ""))
    _tidy(settings, Config, "")
    settings["folder"] = folder
    output = settings.setdefault("output", {})
    if isinstance(output, dict):
        output.setdefault("directory", "posterior")
    try:
        config = msgspec.convert(settings, Config, dec_hook=lambda _, path: _resolve(folder, path))
    except msgspec.ValidationError as error:
        raise InputError(_explain(str(error))) from None
    check_rules(config)
    warn_of_idle_settings(config)
    return _with_followers(config)


def _with_followers(config: Config) -> Config:
    """Dependent variables are read and written with the analysed ones, whether or not they are listed."""
    if not (config.ensemble.variables and config.followers):
        return config
    variables = list(dict.fromkeys([*config.ensemble.variables, *config.followers]))
    auxiliary = [name for name in config.ensemble.auxiliary if name not in variables]
    ensemble = msgspec.structs.replace(config.ensemble, variables=variables, auxiliary=auxiliary)
    return msgspec.structs.replace(config, ensemble=ensemble)


def as_mapping(config: Config) -> dict[str, Any]:
    """The settings as plain data that JSON can hold."""

    def named(value: Any) -> str:
        return str(value) if isinstance(value, Path) else getattr(value, "__qualname__", type(value).__qualname__)

    return json_ready(msgspec.to_builtins(config, enc_hook=named))


def json_ready(value: Any) -> Any:
    """Strict JSON has no NaN or infinity: the first becomes null, the second text."""
    if isinstance(value, Mapping):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [json_ready(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _resolve(folder: Path, path: Any) -> Path:
    if not isinstance(path, str | Path) or not str(path) or "\0" in str(path):
        raise TypeError("Expected a path")
    return folder / os.path.expanduser(path)


def config_text(path: Path) -> str:
    """The text of a config, however it was saved."""
    try:
        with open(path, "rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    if len(raw) > LARGEST_FILE:
        raise InputError(f"{path} is not a config: it is larger than {LARGEST_FILE >> 20} MiB")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return re.sub(r"\r\n?", "\n", raw.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text; save the config as UTF-8") from None


def _read_toml(path: Path) -> dict[str, Any]:
    text = config_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _plain(value: Any, depth: int = 0) -> Any:
    """A copy in built-in types, so that callers may pass paths, tuples and numpy numbers."""
    if depth > DEEPEST:
        raise InputError(f"the settings are nested more than {DEEPEST} deep")
    if isinstance(value, Mapping):
        return {key: _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if isinstance(value, np.generic) else value


def parse_override(override: str) -> tuple[str, Any]:
    """The dotted key and the value of one `--set`."""
    key, equals, text = override.partition("=")
    if not equals or "." not in key:
        raise InputError(f"--set {override!r} is not of the form section.key=VALUE")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), text


def _override(settings: dict[str, Any], override: str) -> None:
    key, value = parse_override(override)
    *sections, name = (
        part.strip('"') for part in re.findall(r'"[^"]*"|[^."]+', key) or [key]
    )  # a file's name has dots
    for section in sections:
        settings = settings.setdefault(section, {})
        if not isinstance(settings, dict):
            raise InputError(f"--set {key}: {section} is not a table")
    settings[name] = _plain(value, len(sections))


def _section_type(hint: Any) -> type[Section] | None:
    return next((t for t in (hint, *typing.get_args(hint)) if isinstance(t, type) and issubclass(t, Section)), None)


@functools.cache
def _hints_of(section: type) -> dict[str, Any]:
    return typing.get_type_hints(section)


def _tidy(settings: dict[str, Any], section: type[Section], prefix: str) -> None:
    """Refuse unknown keys, and let one value stand for a list of one."""
    hints = _hints_of(section)
    for key, value in settings.items():
        if key not in hints:
            homes = [name for name, hint in typing.get_type_hints(Config).items() if _holds(hint, key)]
            advice = f"it belongs under [{homes[0]}]" if homes else suggestion(str(key), hints)
            raise InputError(f"unknown setting {prefix}{key}; {advice}")
        inner = _section_type(hints[key])
        if inner and isinstance(value, dict) and typing.get_origin(hints[key]) is dict:  # a table for each name
            for name in (name for name in value if isinstance(value[name], dict)):
                _tidy(value[name], inner, f"{prefix}{key}.{name}.")
        elif inner and isinstance(value, dict):
            _tidy(value, inner, f"{prefix}{key}.")
        elif isinstance(value, str) and (
            choices := METHODS if prefix + key == "filter.method" else _choices(hints[key])
        ):
            settings[key] = next((choice for choice in choices if _bare(choice) == _bare(value)), value)
        elif (
            isinstance(value, str | int | float)
            and _is_list(hints[key])
            or isinstance(value, dict)
            and typing.get_origin(hints[key]) is list
        ):
            settings[key] = [value]


def _choices(hint: Any) -> tuple[str, ...]:
    literals = [t for t in (hint, *typing.get_args(hint)) if typing.get_origin(t) is typing.Literal]
    return typing.get_args(literals[0]) if literals else ()


def _bare(choice: str) -> str:
    """Strip case and punctuation, so that a choice may be spelt as the papers spell it: EnSRF, Gaspari-Cohn."""
    return re.sub(r"[-_ –]", "", choice).lower()


def _is_list(hint: Any) -> bool:
    return any(typing.get_origin(choice) is list for choice in (hint, *typing.get_args(hint)[:1]))


def _holds(hint: Any, key: str) -> bool:
    section = _section_type(hint)
    return section is not None and typing.get_origin(hint) is not dict and key in section.__struct_fields__


def _explain(complaint: str) -> str:
    problem, _, where = complaint.partition(" - at `$.")
    where = where.rstrip("`")
    hint: Any = Config
    for name in where.replace("[...]", "").split("."):
        section = _section_type(hint)
        hint = typing.get_type_hints(section).get(name) if section else None
    choices = f"; the choices are {', '.join(map(repr, _choices(hint)))}" if _choices(hint) else ""
    return f"setting {where}: {problem[0].lower()}{problem[1:].replace('`', '')}{choices}"
