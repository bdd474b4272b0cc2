"""Leaving out the work that Numba would do twice, which shortens the first run's wait.

Numba optimizes each function on its own, and again with all that it calls, and makes machine code of it, though only
the outermost is ever run. It also compiles a function anew for each constant that it is given. Leaving that out takes
private parts of Numba, and without them all is compiled as usual.
"""

from types import SimpleNamespace
from typing import Any

import llvmlite.binding
from numba import types
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import models, register_model

PRIVATE_PARTS = (
    (JITCodeLibrary, "_optimize_functions"),
    (JITCodeLibrary, "_optimize_final_module"),
    (JITCodeLibrary, "_finalize_final_module"),
    (JITCodeLibrary, "_finalize_dynamic_globals"),
    (JITCodeLibrary, "_ensure_finalized"),
    (JITCPUCodegen, "_pass_builder"),
    (llvmlite.binding, "create_new_module_pass_manager"),
)
IS_SUPPORTED = all(hasattr(*part) for part in PRIVATE_PARTS)
_IDLE_PASSES = (NopythonRewrites, InlineClosureLikes)  # kernels have no arithmetic on whole arrays, and no closures


class _OptimizedOnce(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Bring variables into registers, and nothing else. That is quick, and leaves far less to link."""
        module.data_layout = self._codegen._data_layout
        passes = llvmlite.binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())


class _OnlyLinked(_OptimizedOnce):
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


class _KernelCompiler(Compiler):
    library_class = _OptimizedOnce

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        usual = codegen.create_library
        # Numba's own versions of numpy's functions are local functions, and they too are only ever linked.
        codegen.create_library = lambda name: _OnlyLinked(codegen, name) if "<locals>" in name else usual(name)
        try:
            return super().compile_extra(function)
        finally:
            codegen.create_library = usual

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [step for step in pipeline.passes if step[0] not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class _HelperCompiler(_KernelCompiler):
    library_class = _OnlyLinked


class _PassedWhole(models.TupleModel):
    """A named tuple as one argument. Numba would pass each of its hundreds of numbers apart, at every call."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


@register_model(types.NamedTuple)
def _model_of(manager: Any, kind: Any) -> Any:
    """Other packages' tuples stay as Numba has them."""
    is_ours = kind.instance_class.__module__.startswith("parenkf.")
    return (_PassedWhole if is_ours else models.TupleModel)(manager, kind)


def alike_for_constants(dispatcher: Any) -> Any:
    """Have a helper compiled once for a type of argument, and not once more for each constant of that type."""
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, named: template_for(tuple(map(types.unliteral, arguments)), named)
    return dispatcher


KERNEL_OPTIONS = {"pipeline_class": _KernelCompiler} if IS_SUPPORTED else {}
HELPER_OPTIONS = {"pipeline_class": _HelperCompiler} if IS_SUPPORTED else {}
