"""Compiling a helper only as a part of the kernels that call it.

Numba optimizes each function with all that it calls, and makes machine code of it, though only the outermost is ever
run. Leaving that out shortens the first run's wait. It takes private parts of Numba, and without them all is
compiled as usual.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

PRIVATE_PARTS = ("_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals", "_ensure_finalized")
IS_SUPPORTED = all(hasattr(JITCodeLibrary, name) for name in PRIVATE_PARTS)


class _OnlyLinked(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The kernel's own library does it."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """There is no machine code in which to set the environment, which only code with Python objects reads."""
        return SimpleNamespace(set_env=lambda name, environment: None) if self._finalized else self._codegen

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _HelperCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _OnlyLinked(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


HELPER_OPTIONS = {"pipeline_class": _HelperCompiler} if IS_SUPPORTED else {}
