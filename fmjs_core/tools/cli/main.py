"""The entry point of `fmjs`, and its exit codes. Its imports are light, so that Ctrl-C is caught from the start."""

import io
import os
import sys
import warnings

from fmjs_core.errors import FmjsError, InfeasibleError, OutsideRegionError, PlantError, SolverError

EXIT_CODES = {PlantError: 2, InfeasibleError: 3, SolverError: 4, OutsideRegionError: 5}


def main(argv: list[str] | None = None) -> int:
    try:
        return _run(argv)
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
    from ..files.text import to_json
    from .arguments import parse

    arguments = parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a plant's name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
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
