"""What DART's observation sequences hold, whether as text or as Fortran records."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.observations.readers.shares import PartRead, Share
from parenkf.observations.table import FLAGGED_BAD, MOST_OBSERVATIONS, MOST_TYPES, Labels, Level, Surface, Table
from parenkf.state.clock import STANDARD, recalendar

MISSING = -888888.0
DAYS_BEFORE_1970 = 134774  # from 1601
MOST_COPIES = 100_000
VERTICAL_CODES = {-1: Level.SURFACE, 1: Level.NUMBER, 2: Level.PRESSURE, 3: Level.HEIGHT}
IDENTITY = "IDENTITY"
EXCESS_PHASE = "GPSEXC"
_QC_LABEL = re.compile("QC|qc|Quality Control|QUALITY CONTROL")


class Header(NamedTuple):
    """All that comes before the first observation."""

    types: dict[int, str]
    copies: list[str]
    checks: list[str]
    total: int
    first: int
    last: int

    def value_copy(self, path: Path) -> int:
        """Find the copy that holds the value.

        As in DART, it is the first that is labelled an observation, or else one that could be.
        """
        labels = [label.lower() for label in self.copies]
        for k, label in enumerate(self.copies):
            if "observation" in label:
                return k
        plausible = [
            k for k, label in enumerate(labels) if not any(w in label for w in ("truth", "prior", "posterior"))
        ]
        if not plausible:
            raise InputError(f"{path} holds no observed values: its copies are {self.copies[:4]}")
        return next((k for k in plausible if "obs" in labels[k]), plausible[0])

    def incoming_check(self) -> int | None:
        """Find the incoming quality flag.

        As in DART, it is the first that is labelled so. DART's flag is in small letters, and is not.
        """
        is_qc = (bool(_QC_LABEL.search(label)) and "not initialized" not in label for label in self.checks)
        return next((len(self.copies) + k for k, found in enumerate(is_qc) if found), None)


def check_counts(path: Path, types: int = 0, copies: int = 0, checks: int = 0, total: int = 0) -> None:
    """Refuse a header that announces more than the limits."""
    for count, limit, what in (
        (types, MOST_TYPES, "types"),
        (copies, MOST_COPIES, "copies"),
        (checks, MOST_COPIES, "QC values"),
        (total, MOST_OBSERVATIONS, "observations"),
    ):
        if not 0 <= count <= limit:
            raise InputError(
                f"{path} is garbled or too large: its header announces {count:,} {what}, and the limit is {limit:,}"
            )


# The columns that each parser gives, one row for each record in the file's order.
COLUMNS = ("next", "value", "qc", "x", "y", "level", "vertical", "kind", "seconds", "days", "variance")
External = dict[int, tuple[Array, Array]]


class ParsedRecords(NamedTuple):
    """What a parser makes of a file, or of some of its records."""

    header: Header
    columns: dict[str, Floats]
    external: External
    spherical: bool


def _linked_order(path: Path, header: Header, following: Floats) -> Indices:
    """Links count the records from 1, whatever number stands after OBS."""
    count = len(following)
    if header.first == 1 and following[-1] == -1 and (following[:-1] == np.arange(2, count + 1)).all():
        return np.arange(count)
    links = dict(enumerate(following.tolist(), 1))
    order = []
    key = header.first
    while key != -1:
        if key not in links:
            raise InputError(
                f"{path} is garbled: its linked list leads to observation {key:g}, which is absent or was passed"
            )
        order.append(int(key) - 1)
        is_last = key == header.last
        key = links.pop(key)
        if is_last and key not in links:  # the file was cut by hand after this record
            break
    if len(order) < count:
        warn(f"{path}: {count - len(order):,} records are not in its linked list, and are left out as in DART")
    return np.array(order, int)


def as_part(path: Path, records: ParsedRecords, share: Share, calendar: str) -> PartRead | None:
    """Return some consecutive records as a part, or None unless the file's linked list has them in order."""
    header = records.header
    following = records.columns["next"]
    count = len(following)
    is_last = share.number == share.parts - 1
    if count < 2 or header.first != 1:
        return None
    first = int(following[0]) - 1
    expected = np.append(np.arange(first + 1, first + count), -1 if is_last else first + count)
    if (following != expected).any() or (is_last and first + count - 1 != header.total):
        return None
    alone = records._replace(
        header=header._replace(total=count, last=count),
        columns=records.columns | {"next": np.append(np.arange(2.0, count + 1), -1)},
    )
    return PartRead([as_table(path, alone, calendar)], (records.spherical,), (first - 1, first - 1 + count))


def leave_out_excess_phases(path: Path, columns: dict[str, Floats], records: Indices) -> None:
    """Leave out the `records` that have the type of a refractivity, but are its integral along a ray."""
    if len(records):
        warn(f"{path} has occultations as excess phase ({EXCESS_PHASE}), for which there is no H; they are left out")
        columns["qc"] = columns["qc"].copy()
        columns["qc"][records] = FLAGGED_BAD


def beam_columns(count: int, records: Indices, direction: Floats) -> dict[str, Floats]:
    """A radar's azimuth and elevation, from the unit vectors (east, north, up) that some of `count` records have."""
    east, north, up = direction.T
    angles = np.full((2, count), np.nan)
    angles[:, records] = np.degrees([np.arctan2(east, north) % (2 * np.pi), np.arctan2(up, np.hypot(east, north))])
    return {"azimuth": angles[0], "beamelevation": angles[1]} if len(records) else {}


def as_table(path: Path, records: ParsedRecords, calendar: str) -> Table:
    """The records as observations, in the order of the linked list."""
    header, columns, external, spherical = records
    found = len(columns["next"])
    if found > header.total > 0:
        warn(
            f"{path}: its header announces {header.total:,} of its {found:,} records; as in DART, the rest are left out"
        )
    elif found != header.total:
        raise InputError(
            f"{path} is cut short or garbled: it ends at observation {found:,}, "
            f"but its header announces {header.total:,}"
        )
    if not found:
        return Table.of(Labels.joined([]))
    order = _linked_order(path, header, columns["next"][: header.total])
    c = {name: np.where(values[order] == MISSING, np.nan, values[order]) for name, values in columns.items()}
    numbers, firsts, code = np.unique(np.maximum(c["kind"], -1), return_index=True, return_inverse=True)
    by_appearance = np.argsort(firsts)  # so that the parts of a file number the types as the whole does
    numbers, code = numbers[by_appearance], np.argsort(by_appearance)[code]
    undeclared = set(numbers.tolist()) - {-1, *header.types}
    if undeclared:
        number = min(undeclared)
        raise InputError(
            f"{path}, observation {order[np.argmax(~(c['kind'] != number))] + 1}: the header has no type {number:g}"
        )
    level_kind = np.zeros(len(order), np.int8)
    for vertical, kind in VERTICAL_CODES.items():
        level_kind[c["vertical"] == vertical] = kind
    if (c["vertical"] == 4).any():
        warn(f"{path}: scale heights are measured differently by each model, so they are read as no level")
    seconds = c["days"] * 86400 + c["seconds"]
    place = np.full(found, -1)
    place[order] = np.arange(len(order))
    kept = {members: np.argsort(place[rows])[(place[rows] < 0).sum() :] for members, (rows, _) in external.items()}
    with np.errstate(all="ignore"):
        return Table.of(
            Labels.joined([Labels(tuple(header.types.get(number, IDENTITY) for number in numbers), code)]),
            x=np.minimum(np.degrees(c["x"]), np.where(c["x"] < 6.283186, 360, np.inf)) if spherical else c["x"],
            y=np.where(np.abs(c["y"]) < 1.570797, np.clip(np.degrees(c["y"]), -90, 90), np.degrees(c["y"])),
            level=np.where(level_kind == Level.NATIVE, np.nan, c["level"]),
            level_kind=level_kind,
            value=c["value"],
            error_sd=np.sign(c["variance"]) * np.sqrt(np.abs(c["variance"])),
            qc=c["qc"],
            time=recalendar(seconds - DAYS_BEFORE_1970 * 86400.0, STANDARD, calendar) if spherical else seconds,
            dated=spherical,
            extra_columns={name: values for name, values in c.items() if name not in COLUMNS},
            surface=Surface.SPHERE if spherical else Surface.LINE,
            external={
                members: (place[rows[kept[members]]], np.where(values == MISSING, np.nan, values)[kept[members]])
                for members, (rows, values) in external.items()
            },
        )
