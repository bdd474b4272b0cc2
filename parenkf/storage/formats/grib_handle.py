"""One GRIB message in the library ecCodes."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError, library_for
from parenkf.numerics.arrays import Floats


@functools.cache
def _silence(eccodes: Any) -> Any:
    """The library prints its errors beside raising them. The file must outlive every call."""
    nowhere = open(os.devnull, "w")  # noqa: SIM115
    eccodes.codes_context_set_logging(nowhere)
    return nowhere


def quiet_eccodes(path: Path, form: str) -> Any:
    """Return the module `eccodes`, for a file in the format `form`. It raises its errors, and prints none."""
    eccodes = library_for(path, form, "eccodes")
    _silence(eccodes)
    return eccodes


@contextlib.contextmanager
def decoding(path: Path, number: int) -> Iterator[Any]:
    """The module `eccodes`, whose failures then name a message, counted from 0."""
    eccodes = quiet_eccodes(path, "GRIB")
    try:
        yield eccodes
    except (eccodes.GribInternalError, ValueError) as error:
        raise InputError(f"{path} is GRIB, but its message {number + 1} is cut short or damaged ({error})") from None


class Handle:
    """One message in the library, until the end of a `with` block."""

    def __init__(self, eccodes: Any, handle: Any) -> None:
        self.eccodes = eccodes
        self.handle = handle

    def __enter__(self) -> "Handle":
        return self

    def __exit__(self, *failure: object) -> None:
        self.eccodes.codes_release(self.handle)

    def get(self, key: str, default: Any) -> Any:
        """A key's value, in the type of the `default`."""
        is_there = self.eccodes.codes_is_defined(self.handle, key)
        return self.eccodes.codes_get(self.handle, key, type(default)) if is_there else default

    def array(self, key: str) -> Floats:
        """A key's numbers."""
        return np.asarray(self.eccodes.codes_get_array(self.handle, key, float))

    def set(self, **keys: Any) -> None:
        """Change some keys, in this order."""
        for key, value in keys.items():
            self.eccodes.codes_set(self.handle, key, value)

    def content(self) -> bytes:
        """The message as it would be stored."""
        return bytes(self.eccodes.codes_get_message(self.handle))
