"""Noise that is too small for the members' files to hold."""

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import warn
from parenkf.state.fields import Field
from parenkf.state.slabs import MemberSlab
from parenkf.storage.sources import FileSource

_SAMPLED = 1 << 18  # values of a variable


def _step_and_size(source: FileSource, field: Field, precision: str) -> tuple[float, float]:
    """Return the smallest change that a typical value of a variable can take, and that value's size."""
    slabs = source.slabs(field, _SAMPLED)
    slab = slabs[len(slabs) // 2]
    values = np.empty((1, *slab.shape))
    source.read_alone(MemberSlab(range(1), slab), values)
    sizes = np.abs(values[np.isfinite(values)])
    size = float(np.median(sizes)) if len(sizes) else 0.0
    layout = source.layouts[field.name].layout
    steps = [float(np.spacing(np.dtype(dtype).type(size))) for dtype in (precision, f"f{min(layout.itemsize, 8)}")]
    if not layout.floating and "scale_factor" in layout.attrs:
        steps.append(abs(float(np.ravel(layout.attrs["scale_factor"])[0])))
    return max(steps), size


def warn_of_lost_noise(config: Config, source: FileSource) -> None:
    """Collective: warn of each variable whose noise would be rounded away."""
    with source.world.together():
        for name, sd in config.noise.sd.items() if source.world.is_root else ():
            step, size = _step_and_size(source, source.schema.by_name[name], config.filter.precision)
            if sd * (size if name in config.ensemble.logarithms else 1) < step:
                warn(
                    f"noise.sd.{name} = {sd:g} is less than the {step:.2g} by which its stored values can differ, so "
                    "most of it is rounded away; make it larger, or keep the variable in a higher precision"
                )
        source.close()
