"""How well each run of a calibration fits the observations."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.config.tables import Config
from parenkf.engine.observing.cutoffs import CutoffField
from parenkf.engine.observing.network import Observed
from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats, Integers, Mask
from parenkf.observations.screening import is_verifying
from parenkf.observations.table import ASSIMILATED
from parenkf.workflows.calibrating.misfit import MISFITS, misfits_of, warn_of_a_rise, warn_of_the_end


def _digest_of(observed: Observed, cutoffs: CutoffField | None) -> int:
    """Return a checksum of all that the updates take from the observations' files, and from that of the cutoffs."""
    table, status, _ = observed.screened
    arrays = [status, table.level_kind, observed.slots, cutoffs.cutoff if cutoffs else None]
    arrays += [table.extra_columns[name] for name in sorted(table.extra_columns)]
    arrays += [part for batch in observed.batches for part in batch]
    checksum = zlib.crc32(repr([table.kind.names, sorted(table.extra_columns)]).encode())
    for array in (np.ascontiguousarray(array) for array in arrays if array is not None):
        checksum = zlib.crc32(
            (np.nan_to_num(array, nan=-1.0e30) if array.dtype.kind == "f" else array).tobytes(), checksum
        )
    return checksum


class CalibrationRecord:
    """`first` and `last` are the columns of observations.nc for the prior's run, and for the latest.

    Every rank has all of it. A misfit is a root mean square of (y - Hx) / error.
    """

    def __init__(self, config: Config, observed: Observed, cutoffs: CutoffField | None) -> None:
        self.config = config
        self.table = observed.screened.table
        self._digest = _digest_of(observed, cutoffs)
        self.first: dict[str, Array] = {}
        self.last: dict[str, Array] = {}
        self.misfits: list[list[float]] = []  # by run, the `MISFITS`
        self.parameters: list[Floats] = []  # (members, parameters) of the prior, and after each iteration
        self.replaced: list[tuple[int, int]] = []  # each iteration and member whose run failed

    @property
    def error_sd(self) -> Floats:
        """The observations' errors, after any K-factor."""
        moderated = self.first.get("moderated_error_sd", self.table.error_sd)
        return np.where(np.isnan(moderated), self.table.error_sd, moderated)

    def _misfits_of(self, chosen: Mask, members: int) -> list[float]:
        chosen = chosen & np.isfinite(self.last["prior_mean"])
        sd = self.table.error_sd[chosen]
        miss = (self.table.value - self.last["prior_mean"])[chosen]
        return misfits_of(miss / sd, self.last["prior_spread"][chosen] / sd, members)

    def note_run(self, status: Integers, statistics: Mapping[str, Floats], members: int) -> None:
        """Take the statistics of one more run, and warn if it fits worse than the one before."""
        self.last = {name: column for name, column in statistics.items() if not name.startswith("posterior")}
        self.first = self.first or {"status": status, **self.last}
        status = self.first["status"]
        self.misfits.append(
            self._misfits_of(status == ASSIMILATED, members) + self._misfits_of(is_verifying(status), members)
        )
        warn_of_a_rise(self.misfits, "calibrate.iterations")

    def warn_of_collapse(self, members: int, unknowns: int) -> None:
        """Judge the last run. `unknowns` is the size of the state."""
        count = int(np.count_nonzero(self.first["status"] == ASSIMILATED))
        is_localized = bool(self.config.localization.active or self.config.localization.correlation)
        warn_of_the_end(self.misfits, count, members, 0 if is_localized else unknowns, "calibrate.iterations")

    def statistics(self) -> dict[str, Floats]:
        """The columns of observations.nc. The prior is the first run, and the posterior the last."""
        posterior = {
            name.replace("prior", "posterior"): column for name, column in self.last.items() if "prior" in name
        }
        return {name: column for name, column in self.first.items() if name != "status"} | posterior

    def summary(self) -> dict[str, Any]:
        """The keys `misfit` and `replaced`."""
        names = MISFITS if self.config.observations.has_verifying else MISFITS[:3]
        return {
            "misfit": [{"iteration": k, **dict(zip(names, row, strict=False))} for k, row in enumerate(self.misfits)],
            "replaced": [{"iteration": iteration, "member": member} for iteration, member in self.replaced],
        }

    def _checksum(self) -> int:
        table = self.table
        columns = table.x, table.y, table.level, table.time, table.value, table.error_sd, table.kind.code
        return zlib.crc32(np.nan_to_num(np.array(columns, float), nan=-1e300).tobytes())

    def records(self) -> dict[str, Array]:
        """What a checkpoint keeps."""
        return {
            "observations": np.array(self._checksum()),
            "digest": np.array(self._digest),
            "misfits": np.array(self.misfits).reshape(-1, len(MISFITS)),
            "parameters": np.array(self.parameters),
            "replaced": np.array(self.replaced, int).reshape(-1, 2),
            **{f"first_{name}": column for name, column in self.first.items()},
            **{f"last_{name}": column for name, column in self.last.items()},
        }

    def restore(self, records: Mapping[str, Array]) -> None:
        """Take up a checkpoint's records."""
        # An earlier release kept only the first of these.
        if records["observations"] != self._checksum() or records.get("digest", self._digest) != self._digest:
            raise InputError(
                f"the observations have changed since the calibration in {self.config.output.directory} began, "
                "or their correlations or cutoffs have; restore them, or start anew with --overwrite"
            )
        self.misfits = records["misfits"].tolist()
        self.parameters = list(records["parameters"])
        self.replaced = [(iteration, member) for iteration, member in records["replaced"].tolist()]
        self.first, self.last = (
            {name.removeprefix(prefix): column for name, column in records.items() if name.startswith(prefix)}
            for prefix in ("first_", "last_")
        )
