"""Process-wide settings for large batches. Only the command line sets them, never the library."""

import ctypes
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from threading import Thread

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_TRIM_SECONDS = 2


def tune_process(*, long_lived: bool = False) -> None:
    """Must run before NumPy and Polars are imported."""
    # Nothing here multiplies large matrices, and the idle threads cost start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The streaming engine takes longer to set up than most of our batches take to run.
    os.environ.setdefault("POLARS_ENGINE_AFFINITY", "in-memory")
    # Polars' allocator would return memory after half a second, just before the next batch needs it.
    os.environ.setdefault("_RJEM_MALLOC_CONF", "narenas:1,dirty_decay_ms:1000" if long_lived else "dirty_decay_ms:3000")
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            _tune_glibc(ctypes.CDLL(None), long_lived)
        with suppress(OSError), open("/proc/cpuinfo") as description:
            # NumPy refuses to start with both variables set.
            if sorts_slowly_with_avx512(description.read(8192)) and "NPY_ENABLE_CPU_FEATURES" not in os.environ:
                os.environ.setdefault("NPY_DISABLE_CPU_FEATURES", "X86_V4 AVX512_ICL AVX512_SPR")


def sorts_slowly_with_avx512(cpuinfo: str) -> bool:
    """AMD's Zen 4 runs the compressing store in microcode, so NumPy sorts four times faster there with AVX2."""
    return "AuthenticAMD" in cpuinfo and "cpu family\t: 25\n" in cpuinfo and " avx512f " in cpuinfo


def _tune_glibc(libc: ctypes.CDLL, long_lived: bool) -> None:
    libc.mallopt(_TRIM_THRESHOLD, 64 << 20)
    if long_lived:
        # Otherwise each thread's arena keeps its high-water mark, and memory creeps up to their sum.
        libc.mallopt(_ARENA_MAX, 1)
        # Above a batch's buffers, which are reused at once, and below those of RocksDB, which stay a while.
        libc.mallopt(_MMAP_THRESHOLD, 7 << 20)
        Thread(target=_keep_trimming, args=[libc.malloc_trim], daemon=True).start()
    else:
        # Otherwise each block of a few megabytes goes back to the kernel, and the next is faulted in page by page.
        libc.mallopt(_MMAP_THRESHOLD, 32 << 20)


def _keep_trimming(trim: Callable[[int], int]) -> None:
    """Small blocks that RocksDB keeps pin the free space between them, which glibc returns only when asked."""
    while True:
        time.sleep(_TRIM_SECONDS)
        trim(0)
