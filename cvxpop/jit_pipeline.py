"""numba's compiler, less the work that is wasted on these kernels.

Nothing used here is promised by numba. Each part is left out if it is gone, which costs only time.
"""

import contextlib
import gc
import importlib
from typing import Any


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


_Compiler: Any = _find("numba.core.compiler", "Compiler") or object
_TargetOptions = _find("numba.core.cpu", "CPUTargetOptions")


class KernelCompiler(_Compiler):
    """Holds back the garbage collector, which would scan all of cvxpy many times over."""

    def compile_extra(self, *arguments: Any, **keywords: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(*arguments, **keywords)
        finally:
            if was_enabled:
                gc.enable()


class InnerCompiler(KernelCompiler):
    """numba optimizes a function by itself, and again inside each caller.

    For a function that only kernels call, the outermost time is enough.
    """

    def compile_extra(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        with contextlib.suppress(AttributeError, TypeError):
            library = self.state.targetctx.codegen().create_library(function.__qualname__)
            library._optimize_final_module = lambda: None
            self.state.library = library
        return super().compile_extra(function, *arguments, **keywords)


def kernel_options() -> dict[str, Any]:
    """Without numba's runtime a kernel cannot allocate, and arrays cost no reference counts."""
    return _known(KernelCompiler, _nrt=False, no_cfunc_wrapper=True, no_rewrites=True)


def inner_options() -> dict[str, Any]:
    return kernel_options() | _known(InnerCompiler, no_cpython_wrapper=True)


def _known(compiler: type, **flags: bool) -> dict[str, Any]:
    known = {name: value for name, value in flags.items() if hasattr(_TargetOptions, name)}
    return known if _Compiler is object else known | {"pipeline_class": compiler}
