"""An ensemble's way out to files."""

from pathlib import Path

import numpy as np

from parenkf.engine.ensemble import Ensemble
from parenkf.engine.pipeline import Adaptive
from parenkf.errors import listing, log
from parenkf.numerics.arrays import Array
from parenkf.parallel.transpose import Round, rounds_of
from parenkf.state.catalog import Catalog
from parenkf.storage.member_writer import Extremes, copies_in, write_members
from parenkf.storage.members import MemberFiles
from parenkf.storage.results import write_fields


def _extremes(ensemble: Ensemble) -> Extremes:
    domain, ends = ensemble.domain, np.full((2, len(ensemble.domain.schema.fields)), np.nan)
    for span in ensemble.spans:
        for end, choose in zip(ends, (np.fmin, np.fmax), strict=True):
            choose.at(end, span.places.kind, choose.reduce(ensemble.values[: ensemble.members, span.elements]))
        ensemble.release()
    found = np.array(domain.world.gather(ends))
    return dict(
        zip(
            domain.schema.names, zip(np.fmin.reduce(found[:, 0]), np.fmax.reduce(found[:, 1]), strict=True), strict=True
        )
    )


class FileSink:
    """Copies of `files` in `folder`. A file that holds several members is written by one rank."""

    def __init__(self, ensemble: Ensemble, files: MemberFiles, folder: Path) -> None:
        self.world, self.schema, self.sources, self.targets = (
            ensemble.world,
            ensemble.domain.schema,
            files,
            copies_in(folder, files),
        )
        self._extremes = _extremes(ensemble) if files.dimension else None
        self._repacked: set[str] = set()

    def rounds(self, ensemble: Ensemble, observations: int) -> list[Round]:
        runs, shares = self.sources.runs(), dict[int, list[range]]()
        for k, run in enumerate(runs):
            share = shares.setdefault(k * self.world.size // len(runs), [])
            share[-1:] = [range(share[-1].start if share else run.start, run.stop)]
        return rounds_of(shares, ensemble.member_bytes + 8 * observations)

    def store(self, turn: Round, whole: Array) -> None:
        with self.world.together():
            mine = turn.get(self.world.rank, range(0))
            self._repacked |= write_members(self.sources, self.targets, self.schema, mine, whole, self._extremes)

    def close(self) -> None:
        if names := sorted(set().union(*self.world.gather(self._repacked))):
            log.warning(
                f"{listing(names)} outgrew the packed range, so some files have a new scale_factor and add_offset"
            )


def write_statistics(
    folder: Path, ensemble: Ensemble, catalog: Catalog, adaptive: Adaptive | None, prior_mean: Array | None = None
) -> None:
    """Collective: mean.nc, spread.nc, increment.nc and inflation.nc, each written by rank 0."""
    domain, (mean, spread) = ensemble.domain, ensemble.moments()
    files = {"mean": ({"": mean}, "posterior mean"), "spread": ({"": spread}, "posterior standard deviation")}
    if prior_mean is not None:
        files["increment"] = {"": mean - prior_mean}, "posterior mean less prior mean"
    if adaptive:
        files["inflation"] = {"": adaptive.factor, "_sd": adaptive.sd}, "variance factors for the next analysis"
    for name, (parts, title) in files.items():
        vectors = {suffix: domain.whole(part) for suffix, part in parts.items()}
        with domain.world.together():
            if domain.world.is_root:
                write_fields(
                    folder / f"{name}.nc", domain.schema, catalog, vectors, {"title": title}, name == "inflation"
                )
