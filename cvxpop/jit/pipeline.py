"""numba's compiler, less the work that is wasted on these kernels.

Nothing used here is promised by numba. Each part is left out if it is gone, which costs only time.
"""

import contextlib
import gc
import importlib
from functools import cache
from typing import Any


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


_Compiler: Any = _find("numba.core.compiler", "Compiler") or object
_TargetOptions = _find("numba.core.cpu", "CPUTargetOptions")
_Flags: Any = _find("numba.core.compiler", "Flags")
# No kernel has a `with` or a closure. The last pass adds the release of each reference.
_NEEDLESS_PASSES = "WithLifting", "InlineClosureLikes", "IRLegalization"


@cache
def _quick_flags() -> Any:
    """numba compares its flags at each call that it types, and spends a sixth of its time on it."""
    defaults, code = _Flags().values(), hash(_Flags())  # its hash goes by their names alone

    class QuickFlags(_Flags):
        def values(self) -> dict[str, Any]:
            return defaults | self._values

        def __hash__(self) -> int:
            return code

    QuickFlags().values()  # raises here if the values have moved
    return QuickFlags


class KernelCompiler(_Compiler):
    """Holds back the garbage collector, which would scan all of cvxpy many times over."""

    def compile_extra(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        with contextlib.suppress(AttributeError, TypeError):
            library = self.state.targetctx.codegen().create_library(function.__qualname__)
            self.trim(library)
            self.state.library = library
        with contextlib.suppress(AttributeError, TypeError):
            self.state.flags = _quick_flags()(self.state.flags)
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function, *arguments, **keywords)
        finally:
            if was_enabled:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        pipelines = super().define_pipelines()
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            for each in pipelines:
                each.passes = [p for p in each.passes if p[0].__name__ not in _NEEDLESS_PASSES]
        return pipelines

    def trim(self, library: Any) -> None:
        """numba optimizes three times over, twice to remove reference counts. These have none."""
        library.enable_object_caching()
        passes, builder = library._codegen._module_pass_manager()
        library._optimize_functions = lambda module: None
        library._optimize_final_module = lambda: passes.run(library._final_module, builder)


class InnerCompiler(KernelCompiler):
    """numba makes machine code of a function by itself, and again inside each caller.

    For a function that only kernels call, the outermost time is enough.
    """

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


def kernel_options() -> dict[str, Any]:
    """Without numba's runtime a kernel cannot allocate, and arrays cost no reference counts."""
    return _known(KernelCompiler, _nrt=False, no_cfunc_wrapper=True, no_rewrites=True)


def inner_options() -> dict[str, Any]:
    return kernel_options() | _known(InnerCompiler, no_cpython_wrapper=True)


def _known(compiler: type, **flags: bool) -> dict[str, Any]:
    known = {name: value for name, value in flags.items() if hasattr(_TargetOptions, name)}
    return known if _Compiler is object else known | {"pipeline_class": compiler}
