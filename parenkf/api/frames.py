"""The observations of a result as a DataFrame, with the index and the columns that the caller gave them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array
from parenkf.observations.readers.labelled import as_dataset, observation_sizes, plain_columns
from parenkf.storage.labels import is_labelled

_AS_GIVEN = ("variable", "lon", "lat", "level", "time")  # whose meaning the analysis does not change


def as_given(observations: Any) -> Any:
    """Return a copy of the argument `observations` that later changes cannot reach, or None if it names files."""
    if hasattr(observations, "copy") and (is_labelled(observations) or hasattr(observations, "iloc")):
        return observations.copy()
    if not isinstance(observations, Mapping):
        return None
    return {name: column.copy() if hasattr(column, "copy") else column for name, column in observations.items()}


def _given_frame(given: Any, count: int) -> Any:
    import pandas

    if hasattr(given, "iloc"):
        return given
    if is_labelled(given):
        dataset = as_dataset(given)
        dims = list(observation_sizes(dataset))
        dataset = dataset.drop_dims(set(dataset.dims) - set(dims))
        return dataset.to_dataframe(dims) if dims else dataset.expand_dims("index").to_dataframe()
    columns = {
        name: np.asarray(column, getattr(column, "dtype", object))
        for name, column in plain_columns(given or {}).items()
    }
    kept = {
        name: np.broadcast_to(column.ravel(), count) for name, column in columns.items() if column.size in (1, count)
    }
    return pandas.DataFrame(kept, range(count)).infer_objects()


def frame_of(columns: Mapping[str, Array], given: Any) -> Any:
    """Return the `columns` of a result beside those that were `given`.

    Where both have a name and differ, as a `value` in other units does, the caller's is named `given_value`.
    """
    import pandas

    count = len(columns["value"])
    frame = _given_frame(given, count)
    if not len(frame) or count % len(frame):
        frame = _given_frame(None, count)
    frame = pandas.concat([frame] * (count // len(frame) if count else 1))  # once for each column of values
    added: dict[str, Array] = {}
    for name, values in columns.items():
        if values.ndim > 1 and name not in frame:
            added |= {f"{name}_{k}": column for k, column in enumerate(values.T)}
        elif name not in frame:
            added[name] = values
        elif name not in _AS_GIVEN and values.ndim == 1 and _differs(frame[name], values):
            frame = frame.rename(columns={name: f"given_{name}"})
            added[name] = values
    return pandas.concat([frame, pandas.DataFrame(added, frame.index)], axis=1)


def _differs(column: Any, values: Array) -> bool:
    import pandas

    if values.dtype.kind != "f":
        return list(map(str, column)) != values.tolist()
    return not np.array_equal(pandas.to_numeric(column, errors="coerce").astype(float), values, equal_nan=True)
