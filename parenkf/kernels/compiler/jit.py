"""Numba decorators, with a cache that survives read-only installs, crowds of ranks and unlike nodes."""

import contextlib
import fcntl
import functools
import gc
import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeVar

import llvmlite.binding
import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

import parenkf
from parenkf.kernels.compiler.linking import HELPER_OPTIONS, KERNEL_OPTIONS, alike_for_constants

Function = TypeVar("Function", bound=Callable[..., Any])
_PACKAGE = Path(parenkf.__file__).parent


def _host_features() -> str:
    try:
        return str(llvmlite.binding.get_host_cpu_features().flatten())
    except RuntimeError:  # as on POWER; the narrowest vectors then serve
        return ""


CPU_FEATURES: str = numba.config.CPU_FEATURES or _host_features()


_IMPORT = re.compile(r"^[ \t]*(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.M)


def _file_of(module: Path) -> Path | None:
    return next((file for file in (module.with_suffix(".py"), module / "__init__.py") if file.is_file()), None)


@functools.cache
def _digest_and_imports(path: Path, root: Path) -> tuple[bytes, set[Path]]:
    """Return a file's digest, and the files of the package in `root` that it imports."""
    source = path.read_bytes()
    modules = []
    for origin, names, whole in _IMPORT.findall(source.decode()):
        name = origin or whole
        dots = len(name) - len(name.lstrip("."))
        if dots or name.partition(".")[0] == root.name:
            module = (path.parents[dots - 1] if dots else root.parent).joinpath(*name.lstrip(".").split("."))
            modules += [module, *(module / word for word in re.findall(r"\w+", names) if module.is_dir())]
    return hashlib.sha256(source).digest(), set(filter(None, map(_file_of, set(modules) - {root})))


@functools.cache
def fingerprint(path: Path, root: Path = _PACKAGE) -> str:
    """Return a digest of a file and of all that it imports from the package, directly or not.

    Numba itself notices a change only in a kernel's own file.
    """
    digests = {}
    waiting = {path}
    while waiting:
        file = waiting.pop()
        digests[file], imported = _digest_and_imports(file, root)
        waiting |= imported - digests.keys()
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:16]


def _usual_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    name = hashlib.sha256(f"{numba.__version__} {sys.implementation.cache_tag} {CPU_FEATURES}".encode()).hexdigest()
    return Path(os.environ.get("PARENKF_CACHE") or Path(home, "parenkf"), name[:16])


@functools.cache
def cache_folder() -> Path | None:
    """Return the first place in which compiled code can be saved, or None to compile in memory."""
    usual = _usual_folder()
    fallback = Path(tempfile.gettempdir(), f"parenkf-{os.getuid()}", usual.name)
    for folder in (usual, fallback):
        with contextlib.suppress(OSError):
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder == fallback and folder.parent.lstat().st_uid != os.getuid():
                continue  # the cache is executable code, so never use a stranger's
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class _Compiling:
    """The kernels that this process has had to wait for, and how long. That says nothing of a run's pace."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.count = 0
        self.listeners: dict[str, Callable[[str], None]] = {}  # each is told a kernel's name as it is begun
        self._since: float | None = None

    def begin(self, name: str) -> None:
        self.count += 1
        for listener in list(self.listeners.values()):
            listener(name)
        self._since = self._since or time.monotonic()

    def end(self) -> None:
        if self._since:
            self.seconds += time.monotonic() - self._since
        self._since = None


compiling = _Compiling()


class _CheckedFiles:
    """A file for each compiled signature, with a checksum. One that is damaged counts as absent."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self.folder = folder
        self._function = function

    @functools.cached_property
    def name(self) -> str:
        """The start of its files' names. Only a kernel that is called pays for the fingerprint."""
        return f"{self._function.__name__}.{fingerprint(Path(self._function.__code__.co_filename))}"

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self.name}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def load(self, key: Any) -> Any:
        """The usual folder still serves if it is read-only, as in a container."""
        found = (
            self._load_from(folder / self._path(key).name, key)
            for folder in dict.fromkeys([_usual_folder(), self.folder])
        )
        return next((compiled for compiled in found if compiled is not None), None)

    @staticmethod
    def _load_from(path: Path, key: Any) -> Any:
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        if stored[:4] != zlib.crc32(stored[4:]).to_bytes(4) or len(stored) == 4:
            return None
        stored_key, compiled = pickle.loads(stored[4:])  # noqa: S301 (Numba's own form, and executable code in any case)
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        content = dumps((key, compiled))
        with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as file:
            file.write(zlib.crc32(content).to_bytes(4) + content)
        os.chmod(file.name, 0o644)
        os.replace(file.name, self._path(key))


class _TurnTakingCache(FunctionCache):
    """A cache of kernels. On a miss, one process compiles while the others wait, and they then load what it saved."""

    _lock: IO[bytes] | None = None

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        users_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = users_folder
        self._cache_file = _CheckedFiles(folder, function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        found = self._load_overload(signature, context)  # spares setting up the compiler, a third of a second
        if found is None:
            compiling.begin(self._py_func.__name__)
            try:
                self._lock = open(self._cache_file.folder / f"{self._cache_file.name}.lock", "ab")  # noqa: SIM115
                fcntl.flock(self._lock, fcntl.LOCK_EX)
            except OSError:
                self._lock = None
            found = super().load_overload(signature, context)
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)

    def taking_turns(self, compile_for: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Wrap a dispatcher's `compile`, so that the lock is given up even if that fails."""

        def compile_in_turn(signature: Any) -> Any:
            with global_compiler_lock:
                collects = gc.isenabled()
                gc.disable()  # compiling makes millions of objects, and little garbage
                try:
                    return compile_for(signature)
                finally:
                    compiling.end()
                    if self._lock is not None:
                        self._lock.close()
                        self._lock = None
                    if collects:
                        gc.enable()

        return compile_in_turn


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    dispatcher = numba.njit(function, error_model="numpy", nogil=True, no_cfunc_wrapper=True, **KERNEL_OPTIONS)
    folder = cache_folder()
    if folder:
        dispatcher._cache = _TurnTakingCache(function, folder)
        dispatcher.compile = dispatcher._cache.taking_turns(dispatcher.compile)
    return dispatcher


_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **HELPER_OPTIONS}


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It cannot allocate, and so counts no references."""
    return alike_for_constants(numba.njit(function, _nrt=False, **_INTERNAL))


def inlined(function: Function) -> Function:
    """A `helper` for inner loops, merged into its callers."""
    return alike_for_constants(numba.njit(function, _nrt=False, forceinline=True, **_INTERNAL))


def allocating(function: Function) -> Function:
    """A `helper` that makes or returns arrays."""
    return alike_for_constants(numba.njit(function, **_INTERNAL))
