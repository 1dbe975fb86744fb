"""Threads: on blocks of rows, and not inside BLAS, where they slow small algebra many times."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, reduce
from typing import Any, TypeVar

import numpy as np

from ssanova.arrays import Array

S = TypeVar("S")
T = TypeVar("T")
_MOST_THREADS = 8  # each holds blocks of rows, so this bounds the memory on a large machine
_SHARED_PRODUCT = 2e7  # multiplications, about a millisecond: less does not repay waking a thread
_changed = threading.Condition()
_users = 0
_limited = False


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def _keep_freed_blocks() -> None:
    """Free one large array, after which glibc keeps block-sized ones for reuse.

    Otherwise it returns each to the system, and faulting the pages in again costs more than the
    arithmetic on them.
    """
    np.empty(31 << 20, dtype=np.uint8)


class _Own(threading.local):
    """A thread's depth in `one_blas_thread`, and the helpers that it keeps until it leaves."""

    depth = 0
    pool: ThreadPoolExecutor | None = None
    is_helper = False


_own = _Own()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Enter a piece of work, in which threads work on blocks and BLAS has only one."""
    with ExitStack() as stack:
        if not _own.depth:
            stack.enter_context(_limit_blas())
        _own.depth += 1
        try:
            yield
        finally:
            _own.depth -= 1
            if not _own.depth and (pool := _own.pool) is not None:
                _own.pool = None
                pool.shutdown(cancel_futures=True)


@contextmanager
def _limit_blas() -> Iterator[None]:
    """Limit BLAS to one thread until the last of any overlapping users has finished.

    threadpoolctl lets only the thread that set a limit lift it. So the first user lifts its own as
    it leaves, and hands any that remain to a keeper thread.
    """
    global _users, _limited
    _keep_freed_blocks()
    with _changed:
        limit = ExitStack()
        if first := not _limited:
            limit.enter_context(_blas().limit(limits=1))
        _users, _limited = _users + 1, True
        _changed.notify_all()
    try:
        yield
    finally:
        with _changed:
            _users -= 1
            if first:
                limit.close()
                _limited = _users > 0
                if _limited:
                    threading.Thread(target=_keep_limit, daemon=True).start()
            _changed.notify_all()
            _changed.wait_for(lambda: _users or not _limited)


def _keep_limit() -> None:
    global _limited
    with _changed:
        try:
            with _blas().limit(limits=1):
                _changed.wait_for(lambda: not _users)
        finally:
            _limited = False
            _changed.notify_all()


def _thread_count() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def _as_helper(errors: Any, function: Callable[[S], T], item: S) -> T:
    _own.is_helper = True
    with np.errstate(**errors):
        return function(item)


def in_order(function: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
    """Map on threads, yielding in order so that sums do not depend on the thread count."""
    threads, errors = _thread_count(), np.geterr()
    with one_blas_thread():
        if len(items) < 2 or threads < 2 or _own.is_helper:
            yield from map(function, items)
            return
        if _own.pool is None:
            _own.pool = ThreadPoolExecutor(threads)
        # Only a few blocks are ever queued, so memory is bounded and Ctrl-C acts at once.
        pending: deque[Future[T]] = deque()
        for item in items[:-1]:
            pending.append(_own.pool.submit(_as_helper, errors, function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        last = function(items[-1])  # which saves waking one more thread
        while pending:
            yield pending.popleft().result()
        yield last


def product(left: Array, right: Array) -> Array:
    """Multiply two matrices; in two halves, which threads can share, if they are large."""
    if left.size * right.shape[1] < _SHARED_PRODUCT:
        return left @ right
    result, middle = np.empty((len(left), right.shape[1])), len(left) // 2
    halves = [slice(middle), slice(middle, None)]
    deque(in_order(lambda rows: np.matmul(left[rows], right, out=result[rows]), halves), 0)
    return result


def _add(left: Any, right: Any) -> Any:
    if isinstance(left, tuple):
        parts = [_add(a, b) for a, b in zip(left, right, strict=True)]
        return type(left)(*parts) if hasattr(left, "_fields") else tuple(parts)
    return None if left is None else left + right


def add_up(parts: Iterable[T]) -> T:
    """Sum numbers, arrays, or tuples of them field by field."""
    return reduce(_add, parts)
