"""This package compiles the numerical kernels, and names the array types that they exchange.

Only `pipeline` and `stubs` use numba's private parts, and only on the versions in `TESTED_NUMBA`.
On every version, `external` uses the type `ExternalFunction`, which numba's reference leaves out.
"""

from cvxpop.jit.calls import callback, deferred, external, link
from cvxpop.jit.kernels import by_type, inlined, inner, kernel
from cvxpop.jit.types import Floats, Ints, Mask, int64, record, unsigned

__all__ = ["Floats", "Ints", "Mask", "int64", "record", "unsigned"]
__all__ += ["by_type", "callback", "deferred", "external", "inlined", "inner", "kernel", "link"]
