"""Process-wide settings for large batches. Only the command line sets them, never the library."""

import ctypes
import os
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    """Must run before NumPy and Polars are imported."""
    # Nothing here multiplies large matrices, and the idle threads cost start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The streaming engine takes longer to set up than most of our batches take to run.
    os.environ.setdefault("POLARS_ENGINE_AFFINITY", "in-memory")
    # Polars' allocator would return memory after half a second, just before the next batch needs it.
    os.environ.setdefault("_RJEM_MALLOC_CONF", "dirty_decay_ms:3000")
    if sys.platform == "linux":
        # glibc would hand each block of a few megabytes back to the kernel, and fault the next one in page by page.
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 32 << 20)
            mallopt(_TRIM_THRESHOLD, 64 << 20)
