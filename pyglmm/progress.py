"""Showing the progress of long work, and letting Ctrl-C stop it."""

import atexit
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any, TypeVar

from tqdm import tqdm

Result = TypeVar("Result")

_DELAY = 1.0  # seconds that a stage lasts before it is shown
_TICK = 0.2  # seconds between two looks at the work
_LOG_GAP = 10.0  # the least number of seconds between two lines in a log file

_verbose: ContextVar[bool | None] = ContextVar("verbose", default=None)
_open_stages: ContextVar[list["Stage"] | None] = ContextVar("open_stages", default=None)  # the outermost comes first
_unfinished_calls: set[threading.Event] = set()


@dataclass(eq=False)
class Stage:
    """A piece of work that counts its steps. `total` may be set once it is known."""

    description: str
    total: float | None = None
    done: float = 0
    began: float = field(default_factory=time.monotonic)

    def update(self, n: float = 1) -> None:
        """Count `n` more steps as done. This prints nothing itself, so it is cheap enough for a tight loop."""
        self.done += n

    def line(self) -> str:
        layout = "{l_bar}{bar:20}| [{elapsed}<{remaining}]" if self.total else "{desc} [{elapsed}]"
        done, elapsed = min(self.done, self.total or 0), time.monotonic() - self.began
        return str(
            tqdm.format_meter(
                done, self.total, elapsed, prefix=self.description, ascii=not watched(), bar_format=layout
            )
        )


def watched() -> bool:
    """Whether stderr goes to a terminal or a notebook, where a line can be redrawn, and not to a log file."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def showing(verbose: bool) -> Iterator[None]:
    """Show or hide the stages inside this block.

    Outside any such block, stages are shown on the main thread of the main process only, so that the workers of an
    executor do not write over each other.
    """
    token = _verbose.set(bool(verbose))
    try:
        yield
    finally:
        _verbose.reset(token)


@contextmanager
def stage(description: str, total: float | None = None) -> Iterator[Stage]:
    """Show a line of progress on stderr if this block lasts more than a second.

    With a `total`, the line has a bar that `update` advances. Without one, it gives the time elapsed. Stages may nest,
    and they share one line, which shows the innermost of those that have lasted long enough. As a decorator, it makes
    a stage of each call of a function.
    """
    current, verbose = Stage(description, total), _verbose.get()
    if verbose is None:
        verbose = _on_main_thread() and multiprocessing.parent_process() is None
    if not verbose:
        yield current
    elif (stages := _open_stages.get()) is not None:
        stages.append(current)
        try:
            yield current
        finally:
            stages.remove(current)
    else:
        stages, finished = [current], threading.Event()
        display = threading.Thread(target=_display, args=(stages, finished), name="pyglmm progress", daemon=True)
        token = _open_stages.set(stages)
        try:
            display.start()
            yield current
        finally:
            _open_stages.reset(token)
            finished.set()
            with suppress(RuntimeError):  # Ctrl-C may come before the thread has started
                display.join()


def _display(stages: list[Stage], finished: threading.Event) -> None:
    """Draw the line from a thread of its own, so that its clock goes on during one long call into a library."""
    outermost, width, due = stages[0], 0, 0.0
    with suppress(OSError, ValueError, AttributeError):  # stderr may be closed or absent, and the work must go on
        wait = _DELAY
        while not finished.wait(wait):
            now, wait = time.monotonic(), _TICK
            shown = next((inner for inner in stages[::-1] if now - inner.began >= _DELAY), outermost)
            if watched():
                line = shown.line().ljust(width)
                width = len(line)
                _write(f"\r{line}\r")  # a warning then writes over the line, and not after it
            elif now >= due:
                due = now + max(_LOG_GAP, (now - outermost.began) / 4)
                _write(f"{shown.line()}\n")
        if width:
            _write(f"\r{outermost.line().ljust(width)}\n")


def _write(text: str) -> None:
    sys.stderr.write(text)
    sys.stderr.flush()


def interruptible(function: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
    """Call `function` so that Ctrl-C raises KeyboardInterrupt at once, and not only when the call returns.

    Python handles signals on its main thread, between two instructions. So the call is made on another thread while
    this one waits, and `function` must release the GIL. Kernels, `numpy.linalg` and `@` do, but most of `scipy.linalg`
    does not. An interrupted call runs to its end in the background, so it must write to nothing that is used later.
    """
    if not _on_main_thread():
        return function(*args, **kwargs)
    results: list[Result] = []
    errors: list[BaseException] = []
    finished = threading.Event()

    def call() -> None:
        _unfinished_calls.add(finished)
        try:
            results.append(function(*args, **kwargs))
        except BaseException as error:
            errors.append(error)
        finally:
            _unfinished_calls.discard(finished)
            finished.set()

    threading.Thread(target=copy_context().run, args=(call,), name="pyglmm call", daemon=True).start()
    while not finished.wait(_TICK):  # on Windows, a wait without a limit cannot be interrupted
        pass
    if errors:
        raise errors.pop()
    return results.pop()


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@atexit.register
def _wait_for_unfinished_calls() -> None:
    """BLAS frees its buffers when the process exits, which would crash an interrupted call that still uses them.

    A script that ends on an uncaught Ctrl-C need not wait, because Python then kills itself with that signal.
    """
    if hasattr(sys, "ps1") or not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        for finished in list(_unfinished_calls):
            finished.wait()
