"""From a kernel's bytecode to machine code, with less work than numba does by default.

numba copies every callee into its caller and optimises it there again, so a deep kernel is compiled many times over.
Here only a small callee is copied, so that it can be inlined. A large one is compiled once, and called by its name.
"""

from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

from pyglmm.compiled.internals.generation import Lower

_MOST_LINES = 200  # of a callee's optimised code. LLVM would not inline a longer one anyway
# These passes serve array expressions, closures, generators and the display of types, none of which kernels have.
_NEEDLESS = (
    untyped_passes.InlineClosureLikes,
    untyped_passes.WithLifting,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
    typed_passes.AnnotateTypes,
)


class _Library(codegen.JITCodeLibrary):
    """One kernel's module."""

    def add_linking_library(self, library: Any) -> None:
        """A callee that is called by name must be loaded before this kernel is, whenever that comes from the cache."""
        load: Callable[[], None] | None = getattr(library, "load", None)
        if load and _lines(library) > _MOST_LINES:
            self._reload_init.add(load)
        else:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Optimise once. numba's two earlier rounds are there to remove reference counts, which kernels lack."""
        builder = self._codegen._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)


def _lines(library: Any) -> int:
    if not hasattr(library, "lines"):
        library.lines = sum(str(function).count("\n") for function in library._get_module_for_linking().functions)
    return int(library.lines)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):
    _name = "pyglmm_lowering"
    lowering_class = Lower


def pipeline(identity: Callable[[], int]) -> type:
    """Make a kernel's compiler. `identity` goes into the kernel's name, which must be the same in every process."""

    class Compiler(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            state = self.state
            state.func_id.unique_id = identity()
            state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
            manager.passes = [
                (_Lowering if step is typed_passes.NativeLowering else step, description)
                for step, description in manager.passes
                if step not in _NEEDLESS
            ]
            manager.finalize()
            return [manager]

    return Compiler
