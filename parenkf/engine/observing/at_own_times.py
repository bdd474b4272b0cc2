"""H of states that are read anew for each time at which anything is observed, as from a model's history."""

import contextlib
from collections.abc import Callable
from typing import Protocol

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.observing.observed_values import ObservedValues
from parenkf.engine.observing.priors import Priors
from parenkf.numerics.arrays import Floats
from parenkf.state.slabs import MemberSlab
from parenkf.storage.sources import PlainSource


class StatesAtOneTime(Protocol):
    """States that any rank can read alone."""

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        """Fill `out` (states, planes, columns)."""

    def close(self) -> None:
        """Let go of any open file."""


StatesBySlot = Callable[[int], StatesAtOneTime]


def observe_at_own_times(ensemble: Ensemble, priors: Priors, states: range, in_slot: StatesBySlot) -> None:
    """Collective: fill the `priors` of some states, for each observation from the states of its own slot.

    Only the observed slabs are read. But a user's operator may ask for any value, so then each state is read whole.
    """
    network = priors.network
    domain = ensemble.domain
    schema = domain.schema
    whole = None if network.operator.reads_fixed_values else ensemble.new_states(1, seldom_used=True)
    for slot in sorted(network.operator.slots):
        with contextlib.closing(in_slot(slot)) as reader:
            source = PlainSource(domain.world, schema, reader, states.stop, schema.by_name.values(), "the history")
            if whole is None:
                observed = ObservedValues(domain, network, slot)
                observed.reader_of(source, ensemble.dtype)(states, None)
                priors.observe(observed, states, slot)
                continue
            for state in (states[k : k + 1] for k in range(len(states))):
                ensemble.load(source, whole, Stopwatch(), states=state)
                priors.observe(Stored(ensemble, whole, state.start), state, slot)
