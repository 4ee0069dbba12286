"""Holding BLAS to one thread."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _BlasLimit:
    """The limit on BLAS's threads. Fits may overlap in threads, so the first sets it and the last lifts it."""

    lock, users = threading.Lock(), 0
    limiter: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread. More would fight the chains for cores, and draws would depend on their number."""
    with _BlasLimit.lock:
        if not _BlasLimit.users:
            _BlasLimit.limiter = _blas("sksparse.cholmod" in sys.modules).limit(limits=1)
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if not _BlasLimit.users:
                _BlasLimit.limiter.restore_original_limits()


@cache
def _blas(_with_cholmod: bool) -> ThreadpoolController:
    return ThreadpoolController()
