"""Each member's posterior less its prior, as a file that holds the analysed variables alone."""

from pathlib import Path

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.state.slabs import MemberSlab
from parenkf.storage.formats.registry import FORMATS, format_of
from parenkf.storage.member_reader import MemberReader
from parenkf.storage.member_writer import copies_in
from parenkf.storage.members import MemberFiles
from parenkf.storage.results import FieldWriter


def increment_paths(folder: Path, files: MemberFiles) -> list[Path]:
    """By member: the name of its first file, with its number if it shares that with others."""
    paths = [member.paths[0] for member in copies_in(folder, files).members]
    if format_of(files.paths[0]) is not FORMATS["netCDF"]:  # increments are always whole netCDF files
        paths = [path if path.suffix == ".nc" else path.with_name(f"{path.name}.nc") for path in paths]
    return [path.with_stem(f"{path.stem}_{k:03d}") if files.dimension else path for k, path in enumerate(paths, 1)]


class IncrementWriter:
    """A writer of one member's increment.

    It is handed the posterior, and reads the prior again, so that none has to be kept.
    """

    def __init__(self, priors: MemberReader, file: FieldWriter) -> None:
        self.priors = priors
        self.file = file

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Take the posterior's `values` (1, planes, columns)."""
        prior = np.empty_like(values)
        self.priors.read(member_slab, prior)
        self.file.write(member_slab.counted_from(member_slab.states.start), np.subtract(values, prior, out=prior))

    def close(self) -> None:
        """Close the prior, and finish the file."""
        self.priors.close()
        self.file.close()
