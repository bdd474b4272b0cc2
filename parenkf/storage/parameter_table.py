"""parameters.csv: each member's parameters, at each iteration or cycle."""

import csv
from collections.abc import Iterable
from pathlib import Path

from parenkf.numerics.arrays import Floats
from parenkf.storage.disk import naming

PARAMETER_TABLE = "parameters.csv"


def write_parameter_table(path: Path, step: str, names: Iterable[str], values: Iterable[Floats]) -> None:
    """`values` are (members, parameters) for each `step`, counted from 0. They are written with all their digits."""
    with naming(path), open(path, "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([step, "member", *names])
        for number, by_member in enumerate(values):
            writer.writerows(
                [number, member, *values_of_member] for member, values_of_member in enumerate(by_member.tolist(), 1)
            )
