"""numba's compiler, less the work that is wasted on these kernels."""

import gc
from typing import Any

from numba.core.compiler import Compiler


class KernelCompiler(Compiler):
    """Holds back the garbage collector, which would scan all of cvxpy many times over."""

    def compile_extra(self, function: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_enabled:
                gc.enable()


class InnerCompiler(KernelCompiler):
    """numba optimizes a function by itself, and again inside each caller.

    For a function that only kernels call, the outermost time is enough. The method that is
    replaced here is private: should numba drop it, compiling only takes longer.
    """

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        self.state.library._optimize_final_module = lambda: None
        return super().compile_extra(function)
