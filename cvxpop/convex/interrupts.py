"""Keep Ctrl-C working around the solvers that catch it themselves.

OSQP and SCS replace the handler of SIGINT while they run, and keep the old one in a single place
for the whole process. If two threads overlap, the second saves the first's handler, and Python's
is lost for good. So the first thread in notes the handler, and the last one out puts it back.
"""

import ctypes
import signal
import threading

# The module `signal` works on the main thread only, and these work on any.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class _HandlerGuard:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside: set[int] = set()
        self._handler: int | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._handler = _get_handler(signal.SIGINT)
            self._inside.add(threading.get_ident())

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside.discard(threading.get_ident())
            if not self._inside and _get_handler(signal.SIGINT) != self._handler:
                _set_handler(signal.SIGINT, self._handler)


keeping_ctrl_c = _HandlerGuard()
