"""What users call after a design: `python -m benchmarks.interfaces [--against COMMIT]`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from .alone import HERE, alone, package_at, parser_with_a_commit

PLANTS = ("robot_arm", "reactor", "four_tanks", "cart_pole", "drone")
CALLS = ("verify", "save", "load_design", "simulate", "export_c", "fmjs verify")


def seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def python(package: Path, *arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], cwd=package, check=True, stdout=subprocess.DEVNULL)


def of_one_plant(package: Path, name: str) -> list[float]:
    """The times of the `CALLS`. The simulation has 100 runs of 100 steps."""
    import fmjs_core as fmjs

    design = fmjs.synthesize(fmjs.load_plant(name), "auto", progress=False)
    start = (design.plant.target[0] + design.boundary(0, 8)[0]) / 2
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "design.npz")
        calls = (
            design.verify,
            lambda: design.save(saved),
            lambda: fmjs.load_design(saved),
            lambda: fmjs.simulate(design, start, steps=100, runs=100, progress=False),
            lambda: fmjs.export_c(design, folder, quiet=True),
            lambda: python(package, "-m", "fmjs_core", "verify", str(saved)),
        )
        return list(map(seconds, calls))


def main() -> None:
    commit = parser_with_a_commit(__doc__).parse_args().against
    with package_at(commit) as other:
        packages = list(dict.fromkeys([HERE, other]))
        print(f"| Plant | {' | '.join(f'`{call}`' for call in CALLS)} |\n{'|---' * (len(CALLS) + 1)}|")
        for name in PLANTS:
            times = zip(*(alone(package, 300, of_one_plant, package, name) for package in packages))
            print(f"| `{name}` | {' | '.join(map(_beside, times))} |", flush=True)
        print()
        for arguments in (("-c", "import fmjs_core"), ("-m", "fmjs_core", "--help")):
            times = [min(seconds(lambda: python(each, *arguments)) for _ in range(5)) for each in packages]  # noqa: B023
            print(f"`python {' '.join(arguments)}` takes {_beside(times)} s.")


def _beside(times: list[float]) -> str:
    return " / ".join(f"{each:.2f}" for each in times)


if __name__ == "__main__":
    main()
