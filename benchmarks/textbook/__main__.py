"""Print the table in Markdown: `python -m benchmarks.textbook [--held-out] [--disguises a,b] [PLANT ...]`."""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product, repeat

import numpy as np
from joblib import cpu_count

from .disguises import DISGUISES, cases
from .measure import Result, alone


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*")
    parser.add_argument("--held-out", action="store_true", help="the plants that no change is tried on")
    parser.add_argument("--disguises", default=",".join(DISGUISES))
    parser.add_argument("--patience", type=float, default=120, help="seconds for each case")
    parser.add_argument("--workers", type=int, default=cpu_count())
    given = parser.parse_args()
    chosen = {name: case for name, case in cases(given.held_out).items() if name in (given.plants or [name])}
    disguises = given.disguises.split(",")

    def run(pair: tuple[str, str]) -> Result | None:
        case = DISGUISES[pair[1]](chosen[pair[0]])
        if result := case and alone(case, given.patience):
            print(*pair, f"{result.share:.1%} {result.seconds:.0f} s", result.broken, result.remark, file=sys.stderr)
        return result

    with ThreadPoolExecutor(given.workers) as threads:
        arm = np.mean([each.seconds for each in threads.map(alone, [None] * 2, repeat(given.patience))])
        results = dict(zip(pairs := list(product(chosen, disguises)), threads.map(run, pairs)))
    print(f"| plant | states | {' | '.join(disguises)} | most time / arm's | most GB |")
    print("|---" * (len(disguises) + 4) + "|")
    for name, case in chosen.items():
        own = [results[name, disguise] for disguise in disguises]
        shares = ["" if each is None else f"{each.share:.0%}" if each.gigabytes > 0 else "none" for each in own]
        seconds, gigabytes = np.fmax.reduce([[each.seconds, each.gigabytes] for each in own if each] or [[0, 0]])
        print(f"| {name} | {len(case.equations)} | {' | '.join(shares)} | {seconds / arm:.1f} | {gigabytes:.2f} |")
    print(f"\n{sum(each.broken for each in results.values() if each)} hostile runs broke a bound or left the region.")
    print(f"The arm's design takes {arm:.1f} s.")
    for title, counts in (("up to two states", (1, 2)), ("three states", (3,))):
        shares = [each.share for (name, _), each in results.items() if each and len(chosen[name].equations) in counts]
        if shares:
            print(f"With {title}, the median of {len(shares)} cases is {np.median(shares):.0%}.")


if __name__ == "__main__":
    main()
