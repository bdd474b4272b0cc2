"""The checks that are made on the members as their slabs come in."""

import numpy as np

from parenkf.engine.reading.schedule import read_scheduled, reading_schedule, schedule_of, slab_values, take_scheduled
from parenkf.errors import InputError, listing, warn
from parenkf.kernels.arrays.sums import ABSURD, fingerprint
from parenkf.numerics.arrays import Floats, Indices, Integers, Mask
from parenkf.parallel.threads import in_threads
from parenkf.parallel.world import World
from parenkf.state.fields import Field
from parenkf.state.slabs import MemberSlab
from parenkf.storage.sources import Source

_BLOWN_UP = 1e3  # times the largest value of a usual member
_WORTH_A_THREAD = 1 << 17  # values
_PRESENT, _INFINITE, _ABSURD, _MASK_HASH, _VALUE_HASH = range(5)


class Inspection:
    """The first member's mask says what is stored. A point that others lack is stored, and left alone."""

    def __init__(self, world: World, source: Source, members: range) -> None:
        self.world = world
        self.source = source
        self.members = members
        self._fields = [field for field in source.schema.fields if field.stored]
        self._found = np.zeros((len(members), len(self._fields), 5), np.uint64)
        self._peaks = np.zeros(self._found.shape[:2])  # the largest size of any value

    def note(self, member_slab: MemberSlab | None, values: Floats, fills: Floats | None = None) -> None:
        """Take in the slab that this rank has read. Beside NaN, each member's entry of `fills` means missing."""
        if member_slab is None or self.source.schema.numbers[member_slab.slab.field.name] >= len(self._fields):
            return
        number = self.source.schema.numbers[member_slab.slab.field.name]
        firsts = member_slab.slab.planes * member_slab.slab.field.grid.size + member_slab.slab.columns.start

        def note_one(k: int) -> None:
            slab = values[k]
            bits = slab.view(f"u{slab.itemsize}")
            where = member_slab.states[k] - self.members.start, number
            found = np.zeros(6, np.uint64)
            fingerprint(slab, bits, slab.dtype.type(np.nan if fills is None else fills[k]), firsts, found)
            self._found[where] += found[:5]
            self._peaks[where] = max(self._peaks[where], found[5].astype(bits.dtype).view(slab.dtype))

        list((in_threads if values[0].size >= _WORTH_A_THREAD else map)(note_one, range(len(values))))

    def _refuse_first(self, found: Integers, is_unsound: Mask) -> None:
        for k, number in np.argwhere(is_unsound)[:1]:
            problem = "an infinite value" if found[k, number, _PRESENT] else "no values"
            member = self.members[k]
            raise InputError(
                f"member {member + 1}, {self.source.label(member)}, has {problem} in {self._fields[number].name}"
            )

    def _refuse_absurd(self, found: Integers) -> None:
        for member, number in np.argwhere(found[..., _ABSURD] > found[0, :, _ABSURD])[:1]:
            raise InputError(
                f"{self.source.label(self.members[member])} has values beyond {ABSURD:g} where the first member has "
                f"none; if in {self._fields[number].name} they stand for no value, name it in ensemble.missing"
            )

    def refuse_so_far(self) -> None:
        """Not collective, on a rank whose slabs have all members: end the run before a bad value is updated."""
        self._refuse_first(self._found, self._found[..., _INFINITE] > 0)
        self._refuse_absurd(self._found)

    def refuse_unsound(self) -> Indices:
        """Collective: end the run for a member with an infinite value or an empty variable. Returns all's findings."""
        found = self.world.add_up(self._found.copy())
        found[..., _MASK_HASH:] &= np.uint64(2**32 - 1)
        self._refuse_first(found, (found[..., _PRESENT] == 0) | (found[..., _INFINITE] > 0))
        return found

    def warn_of_absurd_values(self) -> None:
        """Collective: warn of absurd values in the first member, where they count as land."""
        for field, count in zip(self._fields, self.world.add_up(self._found[0, :, _ABSURD].copy()), strict=True):
            if count:
                warn(
                    f"{field.name} has {count:,} values beyond {ABSURD:g} that no fill value declares, and they are "
                    "taken for land; name their value in ensemble.missing"
                )

    def conclude(self) -> int:
        """Collective: refuse or warn of what was found, and return the number of points that only some members have."""
        found = self.refuse_unsound()
        self._refuse_absurd(found)
        self._warn_of_blow_ups()
        alike: dict[bytes, list[int]] = {}
        for member, marks in zip(self.members, found, strict=True):
            alike.setdefault(marks.tobytes(), []).append(member)
        differ_anyway = bool(self.source.schema.parameters)
        for twins in [members for members in alike.values() if len(members) > 1 and not differ_anyway][:3]:
            labels = listing(map(self.source.label, twins), 2)
            warn(f"members {listing((member + 1 for member in twins), 6)} are identical ({labels})")
        masks_differ = (found != found[0])[..., [_PRESENT, _MASK_HASH]].any((0, 2))
        odd = sum(self._count_partly_missing(self._fields[k]) for k in np.flatnonzero(masks_differ))
        if odd:
            warn(f"{odd:,} values are missing in some members but not in all; they are left as they are")
        return odd

    def _warn_of_blow_ups(self) -> None:
        peaks = self.world.largest_sizes(self._peaks)
        usual = np.sort(peaks, 0)[(len(peaks) - 1) // 2]
        for k, number in np.argwhere((peaks > _BLOWN_UP * np.maximum(usual, 1)) & (usual > 0))[:3]:
            member = self.members[k]
            warn(
                f"member {member + 1}, {self.source.label(member)}, seems to have blown up: its "
                f"{self._fields[number].name} reaches {peaks[k, number]:.3g}, and the others' about "
                f"{usual[number]:.3g}; it will spoil them, so leave it out"
            )

    def _count_partly_missing(self, field: Field) -> int:
        """Rare, and so done by reading the variable again, with all members of a slab on one rank."""
        world = self.world
        dtype = np.dtype(float)
        slabs = self.source.slabs(field, slab_values(world, dtype))
        queues = {
            rank: [MemberSlab(range(m, m + 1), slab) for slab in slabs[rank :: world.size] for m in self.members]
            for rank in range(world.size)
        }
        odd = 0
        lacking = np.zeros(0, np.int32)
        for assignment, values in read_scheduled(world, self.source, schedule_of(queues), dtype):
            member_slab = assignment.get(world.rank)
            if member_slab:
                lacking = np.isnan(values).astype(np.int32) + (
                    0 if member_slab.states.start == self.members.start else lacking
                )
                if member_slab.states.stop == self.members.stop:
                    is_odd = (lacking > 0) & (lacking < len(self.members))
                    if field.mask:  # members that are cut in different ways lack different parts of the land
                        member_slab.slab.as_stored(is_odd[0])[...] &= field.mask.wet_in(member_slab.slab.stored_box)
                    odd += int(np.count_nonzero(is_odd))
        return int(world.sum(odd))


def inspect_members(world: World, source: Source) -> None:
    """Collective: read them all, only to refuse or warn of what is found."""
    members = range(len(source))
    dtype = np.dtype(float)
    inspection = Inspection(world, source, members)
    take_scheduled(world, source, reading_schedule(world, source, members, dtype), dtype, inspection.note)
    inspection.conclude()
