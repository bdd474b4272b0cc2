"""What a config describes for `forecast` and `cycle`: the model, its members, and the groups that advance them."""

import functools
import math
from collections.abc import Callable

import msgspec
import numpy as np

from parenkf.config import tables
from parenkf.engine.reading.land_mask import Survey, survey_first_member, survey_without_land
from parenkf.errors import InputError, warn
from parenkf.models.held_suarez.stepper import HeldSuarez
from parenkf.models.in_python import PythonModel
from parenkf.models.increment_file import warn_of_unread_increments
from parenkf.models.lorenz96 import Lorenz96
from parenkf.models.lost_noise import warn_of_lost_noise
from parenkf.models.noise import Noise
from parenkf.models.placeholders import Clock
from parenkf.models.program import Program, placeholders_of
from parenkf.models.protocol import Stepper
from parenkf.numerics.arrays import Floats
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.observations.quantities.needs import variables_for_quantities
from parenkf.parallel.child_launch import RankPlace, places_of_ranks
from parenkf.parallel.world import World
from parenkf.scheme.scheme import build_scheme
from parenkf.state.catalog import Catalog
from parenkf.state.clock import Moment
from parenkf.state.dates import read_times
from parenkf.state.fields import Field
from parenkf.state.inference import infer_schema
from parenkf.storage.member_times import share_one_time
from parenkf.storage.member_writer import check_advance
from parenkf.storage.members import Member
from parenkf.storage.sources import FileSource, Source
from parenkf.workflows.files.open_inputs import open_control
from parenkf.workflows.files.write_results import catalog_at
from parenkf.workflows.forecasting.parameters import WithParameters, first_values
from parenkf.workflows.forecasting.timeline import timeline_of

_BUILT_IN: dict[str, type[Lorenz96] | type[HeldSuarez]] = {"lorenz96": Lorenz96, "held-suarez": HeldSuarez}


class Experiment:
    """States are the members, then EnOI's background, then a twin's truth. `moving` are those that are forecast."""

    catalog: Callable[[], Catalog]
    source: FileSource | None = None
    truth_source: FileSource | None = None
    background_source: FileSource | None = None

    def __init__(self, world: World, config: tables.Config, cycling: bool) -> None:
        settings = config.model
        twin = config.twin if cycling else None
        if not (settings.name or settings.python or settings.command):
            raise InputError("set model.name, model.python or model.command")
        self.built_in = _BUILT_IN[settings.name](settings) if settings.name else None
        if self.built_in and not config.ensemble.variables:
            config = msgspec.structs.replace(
                config, ensemble=msgspec.structs.replace(config.ensemble, variables=self.built_in.variables)
            )
        self.world = world
        self.config = config
        self.timeline = timeline_of(
            config.cycle if cycling else config.forecast,
            settings,
            self.built_in.step if self.built_in else settings.step or 1,
        )
        self.windows = config.cycle.count or 0  # of observations
        if cycling and config.calibrate:
            self.timeline, self.windows = self.timeline.through(self.windows), 1
        if twin and self.built_in and not config.ensemble.files:
            self._take_built_in(self.built_in, twin)
        else:
            self._open_files(twin, cycling)
        self.scheme = build_scheme(config if cycling else config.for_command("forecast"), self.schema)
        if any(field.times for field in self.schema.fields):
            raise InputError(
                "the members hold several times; set ensemble.record = 'latest' to start from the last, "
                "or model.time_levels if the model takes several"
            )
        if self.schema.history and self.timeline.in_hours:
            has_slots = cycling and bool(config.cycle.slots)
            self.timeline = self.timeline.in_steps_of(self.schema.history.hours, has_slots)
        self.written = self._written()
        static = cycling and config.filter.traits.static
        self.background = self.members if static else None
        self.truth = self.members + static if twin else None
        self.moving = range(self.members * static, self.members + static + bool(twin))
        # Whether the analysis takes H(x) at the end of the forecast, and not at each observation's own time
        self.observes_at_end = config.cycle.timing != "4d" or static
        self.start = self._start(cycling)
        self._cycling = cycling
        self.parameters: Floats = np.empty((self.members, 0))  # of each member, at the start
        if config.parameters:
            self.parameters = world.from_root(lambda: first_values(config, self.members))
        self.noise = Noise(config, self.schema) if config.noise.sd else None
        self._check_files_and_noise()

        each = min(settings.ranks_per_member, world.size)
        self.leaders = range(0, world.size // each * each, each)
        self.group = world.split(world.rank // each)
        self.program: Program | None = None
        places = places_of_ranks(self.group) if settings.command else []
        with world.together():
            self.stepper = self._make_stepper(places)
        is_by_the_hour = settings.command and self.timeline.in_hours and not settings.step
        for name in sorted(placeholders_of(settings) & {"steps", "end_step"} if is_by_the_hour else ())[-1:]:
            warn(
                f"the model is given {{{name}}} at one step an hour; set model.step to the length of its step in hours"
            )
        if self.program and cycling and settings.replace_failed:
            self.program.may_be_lost = range(self.members)

    def _check_files_and_noise(self) -> None:
        """Refuse or warn now of what the forecasts would only meet later."""
        source = self.source
        if self.noise:
            self.noise.check_step(self.timeline.length / len(self.timeline.noisy))
        if source and self.noise:
            warn_of_lost_noise(self.config, source)
        if source and self.config.model.command and self.config.model.increment:
            self.world.from_root(
                lambda: warn_of_unread_increments(self.schema, self.catalog(), list(self.config.dependent))
            )
        dates_its_results = self.timeline.in_hours and not (self.config.model.command or self.config.calibrate)
        if source and dates_its_results:
            hours = self.timeline.at(self.windows if self._cycling else 1)
            self.world.from_root(lambda: check_advance(source.files, hours))

    def _take_built_in(self, model: Lorenz96 | HeldSuarez, twin: tables.Twin) -> None:
        if not twin.members or twin.truth or self.config.ensemble.variables != model.variables:
            raise InputError(
                f"a twin without ensemble.files needs twin.members, no twin.truth, and the variables {model.variables}"
            )
        self.members = twin.members
        self.catalog = model.catalog
        self.schema = infer_schema(self.catalog(), self.config, True, variables_for_quantities)

    def _open_files(self, twin: tables.Twin | None, cycling: bool) -> None:
        self.source = source = FileSource.open(
            self.world, self.config, with_model=True, for_quantities=variables_for_quantities if cycling else None
        )
        self.members = len(source)
        self.catalog = functools.cache(source.catalog)
        self.schema = source.schema
        if twin and (not twin.truth or twin.members not in (None, self.members) or twin.random_share or twin.spin_up):
            raise InputError(
                "a twin that starts from ensemble.files needs twin.truth, and takes no twin.members, "
                "random_share or spin_up"
            )
        self.truth_source = source.one_like(self.config, twin.truth if twin else None, "twin.truth")
        self.background_source = source.one_like(self.config, self.config.ensemble.background, "ensemble.background")

    def _written(self) -> list[Field]:
        """The variables whose new values go into the members' files. A class may change the auxiliary ones too."""
        fields = [field for field in self.schema.fields if field.stored]
        if not (self.source and self.config.model.python):
            return fields
        dimension = self.source.files.dimension
        for name in self.config.ensemble.auxiliary:
            layout, *_, is_in_grid_file = self.source.layouts[name]
            if not is_in_grid_file and (dimension is None or dimension in layout.dims):
                fields.append(self.schema.by_name[name])
        return fields

    def _make_stepper(self, places: list[RankPlace]) -> Stepper | None:
        if self.built_in:
            return self.built_in.attach(self.schema)
        if self.world.rank >= self.leaders.stop:
            return None  # too few are left over to form a group
        if self.config.model.python:
            return PythonModel(self.config, self.schema, self.group, self.name_of, self.clock)
        assert self.source
        self.program = Program(
            self.config,
            self.source,
            self.original_files(),
            name_of=self.name_of,
            places=places,
            clock=self.clock,
            valid=self._start_by_the_files(),
            in_hours=self.timeline.in_hours,
            is_observed=self._cycling,
            unforced=self.background,
        )
        return None

    def _start(self, cycling: bool) -> Moment:
        """Collective: when the states that are forecast are valid, by their own files."""
        start = self.background_source.moment() if self.background_source else self.schema.valid
        if self.truth_source and share_one_time(self.config):
            self.truth_source.warn_unless_valid_at(start, "twin.truth")
        stated = self._stated_start()
        if cycling and stated.differs_from(start) and (self.background_source or share_one_time(self.config)):
            calendar = self.schema.calendar
            warn(
                f"cycle.start is {stated.text(calendar)}, but the members are valid at {start.text(calendar)}; "
                "observations are taken from the first on, and results are dated from the second"
            )
        return start

    def _stated_start(self) -> Moment:
        start = self.config.cycle.start
        (seconds,), is_dated, _ = read_times([start], self.schema.calendar, where="cycle.start")
        return Moment(seconds, True) if is_dated else Moment()

    def _start_by_the_files(self) -> Moment:
        return self.start if self.timeline.in_hours else Moment()

    @property
    def clock(self) -> Clock:
        """What the model's hours are counted from."""
        # A forecast may start from the members of a run with this config, which are later than its cycle.start.
        is_by_files = self.config.cycle.start is None or (self.start.dated and not self._cycling)
        start = self.start if is_by_files else self._stated_start()
        return Clock(start.seconds if self.timeline.in_hours and start.dated else math.nan, self.schema.calendar)

    @property
    def has_history(self) -> bool:
        """Whether H reads what a program wrote on its way, and not the states at which it was stopped."""
        return bool(self.config.model.command and self.config.model.history)

    def window_of(self, step: int) -> int:
        """The window that a step is forecast through. Every iteration of a calibration has the first."""
        return min(step, self.windows)

    def valid_after(self, cycle: int) -> Moment:
        """When the states are valid at the end of a cycle. That is not known if the model counts steps."""
        if not self.timeline.in_hours:
            return Moment()
        return (self.start if self.start.is_known else self._stated_start()).later(self.timeline.at(cycle))

    def catalog_after(self, cycle: int) -> Callable[[], Catalog]:
        """The catalog for the results of a cycle."""
        return functools.partial(catalog_at, self.catalog, self.schema, self.valid_after(cycle))

    def control_for(self, cycle: int) -> Source | None:
        """Collective: the state of `ensemble.recentre` in a cycle."""
        return open_control(self.world, self.config, self.schema, self.catalog, cycle, self.valid_after(cycle))

    def original_files(self) -> list[Member]:
        """By state, for a program."""
        assert self.source
        sources = [
            self.source,
            self.background is not None and (self.background_source or self.source),
            self.truth_source,
        ]
        members = [m for k, source in enumerate(sources) if source for m in source.files.members[: 1 if k else None]]
        if self.source.files.dimension:
            raise InputError("model.command needs each member in files of its own")
        return members

    def first_members(self) -> Source:
        """The members' files, with their parameters."""
        assert self.source
        return WithParameters(self.source, self.parameters, self.config) if self.config.parameters else self.source

    def first_truth(self) -> Source | None:
        """A twin's truth in its file, with its parameters."""
        values = np.array([[prior.truth for prior in self.config.parameters.values()]])
        return WithParameters(self.truth_source, values, self.config) if self.truth_source else None

    def survey_at_start(self) -> Survey:
        """Collective."""
        return survey_first_member(self.world, self.source) if self.source else survey_without_land(self.schema)

    def noise_generator(self, cycle: int, state: int, digest: int) -> np.random.Generator:
        """Return the generator of a state's model noise in a cycle.

        `digest` stands for the values that the state starts from.
        """
        return generator_for(Purpose.MODEL_NOISE, self.config.filter.seed, cycle, state, digest=digest)

    def name_of(self, state: int) -> str:
        """A state, for a message."""
        if state >= self.members:
            return "the truth" if state == self.truth else "the background"
        return f"member {state + 1}" + (f" ({self.source.label(state)})" if self.source else "")

    def close(self) -> None:
        """Give back the forecast group's communicator."""
        self.group.free()
