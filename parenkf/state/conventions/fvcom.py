"""FVCOM. Scalars lie on the nodes of its triangles, and velocities at their centres. Tried on its output alone."""

from collections.abc import Iterator

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention


class FVCOM(Convention):
    """What the files of FVCOM leave unsaid."""

    name = "FVCOM"
    state = ("zeta", "temp", "salinity", "u", "v", "ua", "va")
    meanings = {
        "zeta": "sea_surface_height_above_geoid",
        "temp": "sea_water_potential_temperature",
        "salinity": "sea_water_salinity",
    }

    def is_recognized(self) -> bool:
        return "nele" in self.dims and self.has("nv")

    def declarations(self) -> Iterator[Variable]:
        """Declare the triangles as UGRID would."""
        for x, y in (("lon", "lat"), ("x", "y")):
            if self.has(x, y):
                mesh = {"node_coordinates": f"{x} {y}", "face_coordinates": f"{x}c {y}c", "face_dimension": "nele"}
                yield Variable.of(f"mesh_{x}", (), 0, cf_role="mesh_topology", face_node_connectivity="nv", **mesh)
        yield self.catalog["nv"].declaring(start_index=1)
