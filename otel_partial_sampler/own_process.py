"""Settings that speed up the analysis, and affect all of a process.

They are for the command and its workers. A program that imports this package never gets them.
"""

import atexit
import gc
import os
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune() -> None:
    """Call this before NumPy and Arrow are imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads would use CPU time.
    # With Arrow's own allocator, Parquet takes a quarter more CPU time and a sixth more memory.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # The allocator that we do not use would start a thread, and workers could then not be forked.
    os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")
    # Garbage collections take a seventh of the time of the imports, and 40 ms at the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    with suppress(ImportError):  # A later import reports the missing library.
        _keep_freed_memory()
        _keep_pandas_from_arrow()


def _keep_freed_memory() -> None:
    """By default glibc returns big blocks at once, and the page faults take a tenth of a run."""
    import ctypes

    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)


class _NoPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _keep_pandas_from_arrow() -> None:
    """Arrow tries once to import pandas, which takes 0.3 s. Other libraries still can."""
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(finder)
