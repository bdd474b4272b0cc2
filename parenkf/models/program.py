"""An external program as the model: it turns one member's files into the next."""

import contextlib
import functools
import math
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from parenkf.config import tables
from parenkf.errors import InputError, RunError, warn
from parenkf.models.command import Command
from parenkf.models.forcing import Forcing
from parenkf.models.logs import begin_log, last_line_of, mark_failure
from parenkf.models.member_values import MemberValues
from parenkf.models.placeholders import Clock, fill_in, names_in, warn_of_unknown, words_in
from parenkf.models.run_files import Failure, Naming, RunFiles, move, placed_in
from parenkf.models.run_folder import Template, inside, last_words, read_namelist
from parenkf.models.run_history import HISTORY, RunClock, history_files
from parenkf.models.run_leftovers import CARRIED, give_carried, keep_failed_run, take_carried, take_kept
from parenkf.parallel.child_launch import RankPlace
from parenkf.state.clock import Moment
from parenkf.storage.disk import naming
from parenkf.storage.flat import Store
from parenkf.storage.formats.registry import format_of, stored_files, with_companions
from parenkf.storage.histories import History, StateHistory, Wanted, read_history
from parenkf.storage.ledger import Ledger
from parenkf.storage.member_times import share_one_time
from parenkf.storage.member_writer import copy_members
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.pieces.names import as_the_model_names
from parenkf.storage.scratch import Scratch
from parenkf.storage.sources import FileSource

Fill = Callable[[str], str]  # fills in the placeholders of a text


class _Run(NamedTuple):
    """One run of the program, from one time of the model's clock to another."""

    folder: Path
    state: int
    start: float
    end: float


def placeholders_of(model: tables.ModelSettings) -> set[str]:
    """Return the placeholders in the program's command and namelists."""
    namelists = [read_namelist(model.template, name) for name in model.namelists if model.template]
    return names_in(" ".join([*model.command, *model.before, *namelists]))


def can_stop_early(model: tables.ModelSettings) -> bool:
    """Return whether the program is told how long to run."""
    return bool(placeholders_of(model) & {"end", "hours", "steps", "seconds", "end_step"})


class Program:
    """A member's latest files stay under `work`, since they also carry the variables that are not analysed."""

    def __init__(
        self,
        config: tables.Config,
        source: FileSource,
        originals: Sequence[Member],
        *,
        name_of: Callable[[int], str],
        places: list[RankPlace],
        clock: Clock,
        valid: Moment,
        in_hours: bool,
        is_observed: bool,
        unforced: int | None,
    ) -> None:
        """`originals` are by state, and are `valid` at hour 0. `places` are those of the forecast group.

        The model's clock counts hours, if `in_hours`. Histories are read only if the run `is_observed`.
        The state `unforced` runs with the template's own forcing.
        """
        self.model = config.model
        self.source = source
        self.originals = originals
        self.name_of = name_of
        self.output = config.output.directory
        self.work = self.output / "work"
        self.lead_from: int | None = None  # the analysis from which the forecast goes on, unless that is the last one
        self.histories: dict[int, StateHistory] = {}  # of the states that this rank has forecast since `begin`
        self.may_be_lost = range(0)  # the states whose failure does not end the run
        self.lost: dict[int, str] = {}  # those that have failed in this cycle, and how
        self.wrong_times: dict[int, str] = {}  # a warning for each state whose output was not of the time that was due
        self._valid = valid if share_one_time(config) or config.ensemble.background else Moment()
        self._folder = config.folder
        self._in_hours = in_hours
        self._history_patterns = self.model.history if is_observed else []
        self._clock = clock
        self._values = MemberValues(source, Scratch(config))
        self._logs: dict[int, Path] = {}
        self._cycle = 1
        self._start = 0.0
        self._cycle_length = 1.0
        self._template = Template(self.model, self.output)
        self._command = Command(config, places)
        self.forcing = Forcing(config, source.schema, len(source))
        self._unforced = unforced
        self._naming = Naming.of(self.model, originals[0], placeholders_of(self.model))
        self._check_placeholders()

    def _check_placeholders(self) -> None:
        model = self.model
        texts = [*model.command, *model.before, *self._template.namelists.values()]
        parameters = {field.name: 0.5 for field in self.source.schema.parameters}
        for text in (*texts, *model.input, *model.output):
            fill_in(text, self._words(0, 0.0, 0.0), self._clock, parameters)  # a bad format is better found now
            warn_of_unknown(text, parameters, only_misspelt=len(text.split()) > 1)
        stdin = model.stdin and not names_in(model.stdin) and not (model.before or model.stdin in model.carry.values())
        if stdin and not ((model.template or self._folder) / str(model.stdin)).is_file():
            raise InputError(f"model.stdin: there is no file {(model.template or self._folder) / str(model.stdin)}")
        for name in sorted(parameters.keys() - words_in(" ".join(texts))):
            warn(f"the model is not given parameters.{name}; put {{{name}}} in model.command, or in model.namelists")

    def begin(self, cycle: int, start: float, cycle_length: float) -> None:
        """Start a forecast, at this time of the model's clock. It may go on through further cycles."""
        self._cycle_length = cycle_length
        self._cycle = cycle
        self._start = start
        self.lost = {}
        self.histories = {}

    @contextlib.contextmanager
    def going_on_from(self, analysis: int) -> Iterator[None]:
        """Within the block, runs carry on the forecast from an earlier analysis, which has files of its own."""
        self.lead_from = analysis
        try:
            yield
        finally:
            self.lead_from = None

    def _folder_of(self, cycle: int, state: int) -> Path:
        """Return where a state's files lie after a cycle. A lead's first cycle is the ensemble's own forecast."""
        is_further = self.lead_from is not None and cycle > self.lead_from + 1
        return self.work / f"{cycle:06d}" / (f"from{self.lead_from}" if is_further else "") / f"{state + 1}"

    def files_after(self, cycle: int, state: int) -> Member:
        """Return where a state's files are kept at the end of a cycle; for cycle 0, the user's own."""
        original = self.originals[state]
        return placed_in(self._folder_of(cycle, state), original) if cycle else original

    def latest_files(self, cycle: int, state: int) -> Member:
        """Return the same, for a cycle that is over. A carried file that was not kept is still the user's own."""
        kept = self.files_after(cycle, state)
        pairs = zip(kept.carried, self.originals[state].carried, strict=True)
        return kept._replace(carried=tuple(path if stored_files(path)[0].exists() else first for path, first in pairs))

    def borrow_files(self, cycle: int, state: int, lender: int) -> None:
        """For a member that was lost: take the variables that are not analysed from another."""
        lent, lost = self.latest_files(cycle, lender), self.files_after(cycle, state)
        is_alike = len(lent.carried) == len(lost.carried)
        pairs = list(zip(lent.files if is_alike else lent.paths, lost.files, strict=False))
        carried = (self._folder_of(cycle, lender) / CARRIED).glob("*")
        for theirs, ours in (
            *pairs,
            *((path, self._folder_of(cycle, state) / CARRIED / path.name) for path in carried),
        ):
            with tempfile.TemporaryDirectory(dir=self._ledger.temporary("").parent) as fresh, naming(ours):
                format_of(theirs).copy(theirs, Path(fresh, ours.name))
                self._keep(Path(fresh, ours.name), ours)

    def _keep(self, path: Path, result: Path) -> None:
        pairs = with_companions(path, result)
        # An earlier run of this cycle may have cut the file in another way.
        for old in set(stored_files(result)) - {target for _, target in pairs}:
            if self._ledger.holds(old):
                old.unlink(missing_ok=True)
        self._ledger.move_all_in(pairs)

    @functools.cached_property
    def _ledger(self) -> Ledger:
        return Ledger(self.output)

    def _log(self, state: int) -> Path:
        if state not in self._logs:
            self._logs[state] = self._ledger.claim_log(state)
        return self._logs[state]

    def log_of(self, state: int) -> str:
        """A clause that names a state's log, and quotes the program's own last line."""
        line = last_line_of(self._log(state))
        return f"; its log is {self._log(state)}" + (f", which ends {line!r}" if line else "")

    def _files(self, member: Member) -> MemberFiles:
        return self.source.files.of_members([member])

    def _cycle_at(self, start: float) -> int:
        return self._cycle + int((start - self._start) / self._cycle_length + 1e-7)

    def _words(self, state: int, start: float, end: float) -> dict[str, float | str]:
        return {
            "member": state + 1,
            "cycle": self._cycle_at(start),
            "start": start,
            "end": end,
            "hours": end - start,
            "seconds": 3600 * (end - start),
            "steps": round((end - start) / (self.model.step or 1)),
            "start_step": self.model.first_step + round(start / (self.model.step or 1)),
            "end_step": self.model.first_step + round(end / (self.model.step or 1)),
            "ranks": self.model.ranks_per_member,
            "hosts": self._command.hosts,
            "folder": str(self._folder),
        }

    def _prepare(self, run: _Run, store: Store, place: range) -> tuple[RunFiles, Fill]:
        """Lay out a run's folder. Return the member's files there, and what fills in the placeholders of a text."""
        words = self._words(run.state, run.start, run.end)
        original = self.originals[run.state]

        def fill_name(text: str, name: str) -> str:
            return fill_in(text, words | {"name": name}, self._clock)

        files = RunFiles(run.folder, self._naming, original, fill_name)
        words |= {"input": str(files.given.paths[0]), "output": str(files.expected[0])}
        fill = functools.partial(
            fill_in, words=words, clock=self._clock, parameters=self._values.parameters(store, place)
        )
        cycle = self._cycle - (run.start == self._start)
        latest = self.latest_files(cycle, run.state)
        increment = self.model.increment and os.path.normpath(fill(self.model.increment))
        reserved = [*files.inputs, *files.outputs, *map(fill, self.model.history)]
        reserved += [increment, f"{Path(increment).with_suffix('')}.tile*"] if increment else []
        self._template.lay_out(run.folder, fill, reserved, files.companions(latest))
        if run.state != self._unforced:
            self.forcing.give(run.state, self.work, run.folder, self._ledger)
        staged = placed_in(run.folder.with_name("given"), original)
        copy_members(self._files(latest), self._files(staged), [0])
        if increment:
            date = None if math.isnan(self._clock.origin) else self._clock.date(run.start)
            path = inside(run.folder, increment, "model.increment")
            self._values.write_increment(store, place, latest, path, date)
        else:
            self._values.write(store, place, latest, staged)
        files.give(staged)
        carry = {name: fill(target) for name, target in self.model.carry.items()}
        give_carried(carry, self._folder_of(cycle, run.state) if cycle else None, run.folder)
        return files, fill

    def _execute(self, run: _Run, files: RunFiles, fill: Fill) -> None:
        folder = run.folder if self.model.has_own_folder else self._folder
        command = self._command
        before, launcher, words = (list(map(fill, part)) for part in (command.before, command.launcher, command.words))
        stdin = folder / fill(self.model.stdin) if self.model.stdin else None
        with open(self._log(run.state), "ab") as log:
            problem = before and command.run((), before, folder, log)
            problem = f"did not begin, since model.before {problem}" if problem else ""
            if not problem and stdin and not stdin.is_file():
                problem = f"did not begin, since there is no file {stdin.name} for model.stdin"
            files.note_as_given()
            problem = problem or command.run(launcher, words, folder, log, stdin)
            if problem:
                log.write(last_words(run.folder, [*self._template.files, *files.inputs]))
                raise Failure(problem)

    def _kept_folder(self, run: _Run) -> Path:
        """Return where `model.keep` goes. If the cycle has several runs, each has a folder, named by its end."""
        folder = self.output / "kept" / f"{self._cycle_at(run.start):06d}" / f"{run.state + 1}"
        return folder if math.isclose(run.end - run.start, self._cycle_length) else folder / f"{run.end:.12g}"

    @functools.cached_property
    def _wanted_in_history(self) -> Wanted:
        return Wanted.of(self.source.first, self.source.catalog())

    def _find_history(self, run: _Run, made: Member, fill: Fill) -> History:
        """Return the records that a run has written, where they lie in its folder."""
        if not self._history_patterns:
            return {}
        paths = history_files(list(map(fill, self._history_patterns)), run.folder)
        given = self.latest_files(self._cycle - (run.start == self._start), run.state)
        try:
            moments = (next(iter(self._values.moments(member).values()), Moment()) for member in (given, made))
            clock = RunClock(run.start, run.end, next(moments), next(moments), self._clock.origin, self._in_hours)
            history = read_history(paths, self._wanted_in_history, clock)
            clock.require_covered(history)
        except InputError as error:
            raise Failure(f"wrote an unusable history ({error})") from None
        if set(paths) & set(made.files):
            raise InputError("model.history matches a file of model.output; a history must be a file of its own")
        return history

    def _keep_history(self, run: _Run, history: History, parameters: Mapping[str, float]) -> None:
        """Move a run's history to where every rank can read it, and add it to those of the forecast's earlier runs."""
        folder = self._folder_of(self._cycle, run.state) / HISTORY / f"{self._cycle_at(run.start)}"
        paths = {path for records in history.values() for record in records for path in record.paths}
        kept = {path: folder / as_the_model_names(path).relative_to(run.folder) for path in paths}
        for path, target in kept.items():
            staged = run.folder.with_name("history") / target.relative_to(folder)
            move(path, staged)
            self._keep(staged, target)
        joined = dict(self.histories[run.state].history) if run.state in self.histories else {}
        for name, records in history.items():
            moved = (record._replace(paths=tuple(map(kept.__getitem__, record.paths))) for record in records)
            joined[name] = [*joined.get(name, ()), *moved]
        self.histories[run.state] = StateHistory(
            joined, self._files(self.files_after(self._cycle, run.state)), parameters
        )

    def _collect(self, run: _Run, files: RunFiles, fill: Fill, store: Store, place: range) -> None:
        """Take what a run has made. If that is unsound, the store and the member's latest files stay as they were."""
        made = files.made()
        carry = {fill(name): target for name, target in self.model.carry.items()}
        others = take_carried(carry, run.folder, self._folder_of(self._cycle, run.state), self._ledger)
        if self.lead_from is None:
            others += take_kept(list(map(fill, self.model.keep)), run.folder, self._kept_folder(run), self._ledger)
        history = self._find_history(run, made, fill)
        # Under their first names, by which tiles are known.
        renamed = placed_in(run.folder.with_name("made"), self.originals[run.state])
        pairs = list(zip(made.files, renamed.files, strict=True))
        for path, target in pairs:
            move(path, target)
        try:
            self._values.take(store, place, renamed, all_or_none=bool(self.model.retries))
        except Failure:
            for path, target in pairs:
                move(target, path)
            raise
        self._check_time(renamed, run)
        for path, result in zip(renamed.files, self.files_after(self._cycle, run.state).files, strict=True):
            self._keep(path, result)
        self._ledger.move_all_in(others)
        if history:
            self._keep_history(run, history, self._values.parameters(store, place))

    def _check_time(self, made: Member, run: _Run) -> None:
        due = self._valid.later(run.end)
        calendar = self.source.schema.calendar
        for path, found in self._values.moments(made).items() if due.is_known else ():
            counts_from_its_start = not found.differs_from(found._replace(seconds=3600 * (run.end - run.start)))
            if found.differs_from(due) and not counts_from_its_start:
                self.wrong_times[run.state] = (
                    f"the forecast of {self.name_of(run.state)} was to end at {due.text(calendar)}, but the "
                    f"{path.name} that it wrote is valid at {found.text(calendar)}; check the length of the "
                    "model's run, and model.output"
                )

    def _try(self, store: Store, place: range, state: int, start: float, end: float) -> str:
        """Run the program once. Return how that failed, as the end of a sentence; or nothing."""
        # A new folder, so that an old output is never taken for new.
        with tempfile.TemporaryDirectory(dir=self._ledger.temporary("").parent) as fresh:
            run = _Run(Path(fresh, "run"), state, start, end)
            run.folder.mkdir()
            files, fill = self._prepare(run, store, place)
            try:
                self._execute(run, files, fill)
                self._collect(run, files, fill, store, place)
            except Failure as failure:
                command = list(map(fill, (*self._command.launcher, *self._command.words)))
                stdin = self.model.stdin and fill(self.model.stdin)
                kept = keep_failed_run(run.folder, command, stdin, f"member{state + 1:04d}", self._ledger)
                return f"{failure}; its folder is kept as {kept}{self.log_of(state)}"
        return ""

    def _advance_one(self, store: Store, place: range, state: int, start: float, end: float) -> None:
        if start == self._start:
            begin_log(self._log(state))
        for retries_left in range(self.model.retries, -1, -1):
            failure = self._try(store, place, state, start, end)
            if not failure:
                return
            message = f"the forecast of {self.name_of(state)} {failure}"
            mark_failure(self._log(state), self._cycle_at(start))
            if retries_left:
                warn(f"in cycle {self._cycle_at(start)}, {message}; it is tried again")
        if state not in self.may_be_lost:
            raise RunError(message)
        self.lost[state] = message

    def advance(self, store: Store, members: range, start: float, end: float) -> None:
        """Change the states of `store`, which are these `members`."""
        for place, state in enumerate(members):
            if state not in self.lost:
                self._advance_one(store, range(place, place + 1), state, start, end)
