"""A measurement in a process of its own, with the package as it is or as it was at some commit."""

import argparse
import compileall
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parents[1]


class Timed(NamedTuple):
    """One call of `auto`, with the making of its plant and the imports that it causes."""

    design: Any = None
    seconds: float = float("nan")  # of the processor
    gigabytes: float = float("nan")
    refusal: str = ""


def peak_megabytes() -> int:
    """Of this process alone, on Linux. getrusage would count what its parent held."""
    return round(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000)


def timed(make_plant: Callable[[], Any], method: str = "auto") -> Timed:
    import fmjs_core as fmjs

    began, design, refusal = time.process_time(), None, ""
    try:
        design = fmjs.synthesize(make_plant(), method, progress=False)
    except fmjs.FmjsError as error:
        refusal = " ".join(str(error).split())
    return Timed(design, time.process_time() - began, peak_megabytes() / 1000, refusal)


def alone(package: Path, patience: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """So its memory is its own, and it can be stopped. The folder `package` holds `fmjs_core`."""
    with multiprocessing.get_context("spawn").Pool(1, _import_from, [package]) as pool:
        return pool.apply_async(function, arguments).get(patience)


def _import_from(package: Path) -> None:
    sys.path.insert(0, str(package))
    import fmjs_core

    assert Path(fmjs_core.__file__).is_relative_to(package)


def unit(package: Path) -> float:
    """The median time of `auto` on the paper's arm."""
    return sorted(alone(package, 120, _on_the_arm) for _ in range(3))[1]


def _on_the_arm() -> float:
    import fmjs_core as fmjs

    return timed(fmjs.robot_arm).seconds


def parser_with_a_commit(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--against", metavar="COMMIT", help="to compare with; its design for the arm is the unit of time"
    )
    return parser


@contextmanager
def package_at(commit: str | None) -> Iterator[Path]:
    """Without a commit, it is the package as it is. Both are compiled, so that neither pays for that."""
    compileall.compile_dir(HERE / "fmjs_core", quiet=1)
    if commit is None:
        yield HERE
        return
    files = subprocess.run(["git", "archive", commit, "fmjs_core"], cwd=HERE, check=True, stdout=subprocess.PIPE).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(files)) as archive:
        archive.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)
