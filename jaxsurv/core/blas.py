"""Keep LAPACK, which jaxlib borrows from SciPy, to one thread while small matrices are factorised.

OpenBLAS shares out even a matrix of 40 rows, and its threads spin as they wait for each other. That
gains nothing, and beside any other busy process it makes a fit over ten times as slow.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  # It loads the library, which only then can be found.
from threadpoolctl import ThreadpoolController

# The setting is the whole process's, so the last of our threads to leave puts it back.
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Within this block."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
