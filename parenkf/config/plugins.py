"""Users' own Python objects, named in a config as "module:name" or "file.py:name"."""

import functools
import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

from parenkf.errors import InputError


@functools.cache
def _run_file(path: Path) -> Any:
    specification = importlib.util.spec_from_file_location(f"parenkf_plugin_{path.stem}", path)
    assert specification and specification.loader
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def resolve(given: Any, folder: Path, setting: str) -> Any:
    """A module is looked for beside the config, and then where Python looks."""
    if callable(given):
        return given
    source, _, name = str(given).rpartition(":")
    if not source:
        raise InputError(f"{setting} must have the form 'module:name', not {given!r}")
    sys.path.insert(0, str(folder))
    try:
        module = _run_file(folder / source) if source.endswith(".py") else importlib.import_module(source)
        found = functools.reduce(getattr, name.split("."), module)
    except Exception as error:
        raise InputError(f"{setting}: cannot load {given!r}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(folder))
    if not callable(found):
        raise InputError(f"{setting}: {given!r} cannot be called")
    return found
