"""This is numba's compiler, less the work that is wasted on these kernels.

It uses numba's private parts, so it is imported only on the tested versions.
"""

import gc
import threading
from typing import Any

from numba.core.compiler import Compiler, Flags

# These passes serve `with`, closures and reference counts, which no kernel has.
_NEEDLESS_PASSES = "WithLifting", "InlineClosureLikes", "IRLegalization"
_DEFAULT_FLAGS, _FLAGS_HASH = Flags().values(), hash(Flags())


class _QuickFlags(Flags):
    """These flags compare quickly. numba otherwise spends a sixth of its time comparing them."""

    def values(self) -> dict[str, Any]:
        return _DEFAULT_FLAGS | self._values

    def __hash__(self) -> int:
        return _FLAGS_HASH  # numba hashes only the names, which never change.


class _KernelCompiler(Compiler):
    """This compiler makes the machine code of a kernel."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        self.trim(self.state.library)
        self.state.flags = _QuickFlags(self.state.flags)
        # The garbage collector pauses, or it would scan all of cvxpy many times over. The switch is
        # global, so it is left alone if another thread could notice.
        if threading.active_count() > 1 or not gc.isenabled():
            return super().compile_extra(function)
        try:
            gc.disable()
            return super().compile_extra(function)
        finally:
            gc.enable()

    def define_pipelines(self) -> list[Any]:
        pipelines = super().define_pipelines()
        for each in pipelines:
            each.passes = [p for p in each.passes if p[0].__name__ not in _NEEDLESS_PASSES]
        return pipelines

    def trim(self, library: Any) -> None:
        """Optimize the code once. numba does it twice more, to remove reference counts."""
        library.enable_object_caching()
        passes, builder = library._codegen._module_pass_manager()
        library._optimize_functions = lambda module: None
        library._optimize_final_module = lambda: passes.run(library._final_module, builder)


class _InnerCompiler(_KernelCompiler):
    """This compiler leaves optimization and machine code to the kernels that call the function."""

    def trim(self, library: Any) -> None:
        finalize, for_linking = library._finalize_final_module, library._get_module_for_linking

        def keep_only_for_linking() -> None:
            library._finalized = True
            if for_linking() is not library._final_module:
                for function in library._final_module.functions:
                    if not function.is_declaration:
                        function.linkage = "available_externally"
            finalize()

        library._optimize_functions = lambda module: None
        library._optimize_final_module = lambda: None
        library._finalize_final_module = keep_only_for_linking


# These flags drop numba's runtime, so a kernel cannot allocate and arrays cost no reference counts.
_FLAGS = {"_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}
KERNEL_OPTIONS = _FLAGS | {"pipeline_class": _KernelCompiler}
INNER_OPTIONS = _FLAGS | {"pipeline_class": _InnerCompiler, "no_cpython_wrapper": True}
# A deferred function gets numba's own compiler, since `carray` needs the runtime.
DEFERRED_OPTIONS = INNER_OPTIONS | {"pipeline_class": Compiler, "_nrt": True, "no_rewrites": False}
