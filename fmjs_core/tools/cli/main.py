"""The entry point of `fmjs`, and its exit codes. Its imports are light, so that Ctrl-C is caught from the start."""

import io
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from fmjs_core.errors import FmjsError, InfeasibleError, OutsideRegionError, PlantError, SolverError

EXIT_CODES = {PlantError: 2, InfeasibleError: 3, SolverError: 4, OutsideRegionError: 5}


class _Terminated(SystemExit):
    """No library takes this for a failure to retry, and an event loop lets it through."""


@contextmanager
def _ending_cleanly_when_terminated() -> Iterator[None]:
    """SIGTERM then unwinds the work as Ctrl-C does, which stops kernels and workers, and removes drafts."""

    def terminated(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # a second one ends the process at once
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)  # it would list the tasks that either signal cuts short
    before = signal.signal(signal.SIGTERM, terminated)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(argv: list[str] | None = None) -> int:
    try:
        return _run(argv)
    except _Terminated:
        print("fmjs: terminated", file=sys.stderr)
        return 143
    except BaseException as error:
        # A compiled module that is interrupted as it loads turns that into an error of its own.
        if not any(isinstance(each, KeyboardInterrupt) for each in (error, error.__cause__, error.__context__)):
            raise
        print("fmjs: interrupted", file=sys.stderr)
        # If it struck while a library ran generated code, as dataclasses do, Python would still die of the signal at
        # exit. Running any code from a string clears that mark.
        exec("")
        return 130


def _run(argv: list[str] | None) -> int:
    from ..plant_files.text import to_json
    from .arguments import parse

    arguments = parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a plant's name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # A handler must wait for a solver to return, so the commands that start no kernel go without.
        starts_kernels = arguments.run.__name__ in ("reproduce", "lab")
        with warnings.catch_warnings(), _ending_cleanly_when_terminated() if starts_kernels else nullcontext():
            warnings.showwarning = lambda message, *_, **__: print(f"fmjs: warning: {message}", file=sys.stderr)
            return int(arguments.run(arguments))
    except FmjsError as error:
        print(f"fmjs: error: {error}", file=sys.stderr)
        if getattr(arguments, "json", False):
            print(to_json({"ok": False, "error": type(error).__name__, "message": str(error)}))
        return EXIT_CODES.get(type(error), 1)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
