"""Boxes that are written without the library, as the library reads them; and where that is allowed."""

from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parenkf import InputError
from parenkf.config.tables import Output
from parenkf.storage import file_systems
from parenkf.storage.extents import copy_all_but, extents_in

SHAPE = (3, 5, 6)
FORMS = [
    ("NETCDF3_CLASSIC", 3, None),
    ("NETCDF3_64BIT_OFFSET", None, None),
    ("NETCDF4", 3, None),
    ("NETCDF4", None, (2, 2, 3)),
    ("NETCDF4", 3, (1, 4, 6)),
]


@given(st.sampled_from(FORMS), st.data())
def test_any_box(tmp_path_factory, form, data):
    folder = tmp_path_factory.mktemp("box")
    values = np.arange(90.0, dtype=np.float32).reshape(SHAPE)
    with netCDF4.Dataset(folder / "prior.nc", "w", format=form[0]) as dataset:
        for name, size in zip("tyx", (form[1], *SHAPE[1:]), strict=True):
            dataset.createDimension(name, size)
        dataset.createVariable("before", "i1", ("t",))[:] = [1, 2, 3]
        dataset.createVariable("v", "f4", tuple("tyx"), chunksizes=form[2])[:] = values
        dataset.createVariable("after", "f8", ("t", "x"))[:] = 7
    extents = extents_in(folder / "prior.nc", {"v": (SHAPE, values.dtype)})["v"]
    ends = [sorted(data.draw(st.lists(st.integers(0, n), min_size=2, max_size=2, unique=True))) for n in SHAPE]
    box = [range(*pair) for pair in ends]
    index = tuple(slice(*pair) for pair in ends)
    copy_all_but(folder / "prior.nc", folder / "copy.nc", [extents])
    with open(folder / "prior.nc", "rb") as prior, open(folder / "copy.nc", "r+b") as copy:
        extents.write(copy.fileno(), box, -extents.read(prior.fileno(), box))
    expected = np.zeros(SHAPE)
    expected[index] = -values[index]
    with netCDF4.Dataset(folder / "copy.nc") as dataset:
        np.testing.assert_array_equal(dataset["v"][:], expected)
        assert dataset["before"][:].tolist() == [1, 2, 3] and (dataset["after"][:] == 7).all()


def test_the_file_system_is_that_of_the_nearest_mount(tmp_path):
    (tmp_path / "my data").mkdir()
    (tmp_path / "mounts").write_text(
        f"a / ext4 rw 0 0\nb {tmp_path}/my\\040data nfs4 rw 0 0\nc {tmp_path}/my gpfs rw 0 0\n"
    )
    assert file_systems.file_system_of(tmp_path / "my data/new/run", tmp_path / "mounts") == "nfs4"
    assert file_systems.file_system_of(tmp_path, tmp_path / "mounts") == "ext4"
    assert file_systems.file_system_of(tmp_path, tmp_path / "absent") == "unknown"


def test_many_writers_only_where_that_is_safe():
    def many(file_system, setting):
        world = SimpleNamespace(size=2, from_root=lambda work: file_system)
        return file_systems.choose_writers(world, Output(writers=setting)).many

    assert [many(name, "auto") for name in ("lustre", "xfs", "nfs4", "unknown")] == [True, True, False, False]
    assert many("unknown", "many") and not many("lustre", "one")
    with pytest.raises(InputError, match="would lose values on nfs4"):
        many("nfs4", "many")
