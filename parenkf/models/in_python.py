"""A user's Python class as the model."""

import contextlib
import inspect
import itertools
import math
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from parenkf.config.plugins import resolve
from parenkf.config.tables import Config
from parenkf.errors import InputError, RunError, warn_of_idle_setting
from parenkf.models.context import Context
from parenkf.models.placeholders import Clock
from parenkf.numerics.arrays import Floats
from parenkf.parallel.world import World
from parenkf.state.fields import Schema
from parenkf.storage.ledger import Ledger

_GRACE_SECONDS = 5


def _asks_for(function: Any, argument: str) -> bool:
    try:
        return argument in inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled code may not say
        return False


class PythonModel:
    """The `Stepper` of `model.python`."""

    def __init__(
        self, config: Config, schema: Schema, group: World, name_of: Callable[[int], str], clock: Clock
    ) -> None:
        self.schema = schema
        self.group = group
        self.name_of = name_of
        self.timeout = config.model.timeout_seconds
        self.output = config.output.directory
        make = resolve(config.model.python, config.folder, "model.python")
        arguments = {"context": Context(schema, clock)} if _asks_for(make, "context") else {}
        try:
            model = make(group.comm.Dup() if group.comm else None, **arguments | config.model.options)
        except Exception as error:
            raise InputError(f"model.python: the model could not be made: {type(error).__name__}: {error}") from error
        self._in_batches = callable(getattr(model, "advance_many", None))
        self._advance: Any = getattr(model, "advance_many" if self._in_batches else "advance", None)
        if not callable(self._advance):
            raise InputError("model.python: the model has no method advance(state, start, end), nor advance_many")
        if config.model.batch and not self._in_batches:
            warn_of_idle_setting("model.batch", "the model has no method advance_many(states, start, end)")
        self._batch = config.model.batch if self._in_batches else 1
        self._takes_numbers = _asks_for(self._advance, "members" if self._in_batches else "member")
        in_hours = config.cycle.hours or config.forecast.hours
        self._step = schema.history.hours if schema.history and in_hours else math.nan

    def log_of(self, member: int) -> str:
        return ""

    def _names_of(self, members: range) -> str:
        return self.name_of(members[0]) + (f" to {self.name_of(members[-1])}" if len(members) > 1 else "")

    @contextlib.contextmanager
    def _in_time(self, members: range) -> Iterator[None]:
        """A signal interrupts Python code. If the model is stuck in compiled code, the whole job is ended."""
        if not self.timeout:
            yield
            return

        def ring(*_: Any) -> None:
            raise TimeoutError(f"no result after model.timeout_seconds = {self.timeout:g}")

        message = f"parenkf: error: the forecast of {self._names_of(members)} timed out after {self.timeout:g} s"
        backstop = threading.Timer(self.timeout + _GRACE_SECONDS, self.group.abort, [message])
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, ring))
                signal.setitimer(signal.ITIMER_REAL, self.timeout)
                stack.callback(signal.setitimer, signal.ITIMER_REAL, 0)
            backstop.start()
            stack.callback(backstop.cancel)
            yield

    def _call(self, vectors: Floats, members: range, start: float, end: float) -> None:
        """One call of the model. Its arrays have the members first, if it takes batches."""
        argument = vectors if self._in_batches else vectors[0]
        views = {name: field.view(argument) for name, field in self.schema.by_name.items()}
        state = {name: np.ascontiguousarray(view).reshape(view.shape) for name, view in views.items()}
        given = dict(state)
        parameters = {field.name: state[field.name].copy() for field in self.schema.parameters}
        numbers = {"members": [k + 1 for k in members]} if self._in_batches else {"member": members[0] + 1}
        returned = self._advance(state, start, end, **numbers if self._takes_numbers else {})
        for name, values in ({**state, **(returned or {})} if self.group.is_root else {}).items():
            if name not in views or np.shape(values) != views[name].shape:
                raise ValueError(f"it gave {name!r} with the shape {np.shape(values)}, which the state does not have")
            # Any other array than its own may be a view of another variable, which is about to be overwritten.
            state[name] = values if values is given[name] else np.asarray(values).copy()
        for name, before in parameters.items():
            if not np.array_equal(state[name], before):
                raise ValueError(f"it changed {name}, which is in [parameters] and so is only to be read")
        for name, view in views.items():
            view[...] = state[name]

    def _advance_batch(self, vectors: Floats, members: range, start: float, end: float) -> None:
        """A model with several time levels is called once for each step between them."""
        steps = round((end - start) / self._step) if self._step > 0 else 1
        times = [start + (end - start) * k / steps for k in range(steps)] + [end]
        try:
            for period in itertools.pairwise(times):
                with self._in_time(members):
                    self._call(vectors, members, *period)
        except (Exception, SystemExit) as error:
            log = Ledger(self.output).claim_log(members[0])
            log.write_text(traceback.format_exc())
            failure = f"{type(error).__name__}: {error}"
            message = f"the forecast of {self._names_of(members)} failed: {failure}; its log is {log}"
            if self.group.size > 1:  # the others of the group may be waiting in the model's own messages
                self.group.abort(f"parenkf: error: {message}")
            raise RunError(message) from error

    def advance(self, vectors: Floats, members: range, start: float, end: float) -> None:
        size = self._batch or len(members)
        for first in range(0, len(members), size):
            self._advance_batch(vectors[first : first + size], members[first : first + size], start, end)
