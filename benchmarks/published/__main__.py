"""Published models and hard cases, with no options: `python -m benchmarks.published [--against COMMIT] [NAME ...]`."""

from concurrent.futures import ThreadPoolExecutor

from joblib import cpu_count

from ..alone import HERE, alone, package_at, parser_with_a_commit, unit
from .plants import HARD, PUBLISHED, row

COLUMNS = ("Plant", "States", "Design", "Holds its start", "Runs that broke a bound", "Time", "GB")


def main() -> None:
    parser = parser_with_a_commit(__doc__)
    parser.add_argument("plants", nargs="*")
    given = parser.parse_args()
    with package_at(given.against) as other, ThreadPoolExecutor(cpu_count()) as threads:
        arm = sum(threads.map(unit, [other] * cpu_count())) / cpu_count()
        for plants in (PUBLISHED, HARD):
            names = [name for name in plants if name in (given.plants or [name])]
            print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
            for cells in threads.map(lambda name: alone(HERE, 300, row, name, arm), names):
                print(f"| {' | '.join(map(str, cells))} |", flush=True)
            print()
    print(f"The unit of time is {arm:.1f} s.")


if __name__ == "__main__":
    main()
