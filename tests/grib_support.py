"""GRIB messages from ecCodes' own samples, and a case around them."""

import eccodes
import numpy as np

from support import merged, write_csv

OBSERVATIONS = {"variable": "t", "lon": [10, 20], "lat": [42, 50], "level": [500, 700], "value": 283, "error_sd": 0.5}
DATE = {"dataDate": 20210304, "dataTime": 1800}


def message(sample, values=None, **keys):
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in (DATE | keys).items():
        (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, key, value)
    if values is not None:
        values = values(eccodes.codes_get(handle, "numberOfDataPoints"))
        eccodes.codes_set(handle, "bitmapPresent", int(np.isnan(values).any()))
        eccodes.codes_set_values(handle, np.nan_to_num(values, nan=9999))
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def decoded(path, *keys):
    """Each message's bytes, values, longitudes, latitudes and further keys."""
    found = []
    with open(path, "rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            arrays = [eccodes.codes_get_array(handle, key) for key in ("values", "longitudes", "latitudes")]
            arrays[0][arrays[0] == 9999] = np.nan
            found.append(
                [eccodes.codes_get_message(handle), *arrays, *(eccodes.codes_get(handle, key) for key in keys)]
            )
            eccodes.codes_release(handle)
    return found


def case(folder, members, **changes):
    """Each of `members` is the bytes of a file."""
    for k, content in enumerate(members):
        (folder / f"m{k}.grib").write_bytes(content)
    write_csv(folder / "obs.csv", OBSERVATIONS)
    settings = {"ensemble": {"files": "m*.grib", "variables": ["t"]}, "observations": {"files": "obs.csv"}}
    return {"folder": folder, **merged(settings, localization={"cutoff_km": 1500.0}, **changes)}
