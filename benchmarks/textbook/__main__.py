"""Print the tables in Markdown: `python -m benchmarks.textbook [--against COMMIT] [--disguises a,b] [PLANT ...]`."""

import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
from joblib import cpu_count

from ..alone import HERE, package_at, parser_with_a_commit, unit
from .disguises import DISGUISES, Case, cases
from .measure import Result, result_of

Results = dict[tuple[str, str], Result]  # by plant and disguise
FLOORS, SMALLER = {1: 0.7, 2: 0.7, 3: 0.4}, 0.98  # of the estimate, by the number of states; and of the other region


def main() -> None:
    parser = parser_with_a_commit(__doc__)
    parser.add_argument("plants", nargs="*")
    parser.add_argument("--disguises", default=",".join(DISGUISES))
    parser.add_argument("--patience", type=float, default=120, help="seconds for each case")
    parser.add_argument("--workers", type=int, default=cpu_count())
    given = parser.parse_args()
    sets = [{k: case for k, case in cases(held).items() if k in (given.plants or [k])} for held in (False, True)]
    plants, disguises = sets[0] | sets[1], given.disguises.split(",")
    ours: Results = {}
    theirs: Results = {}

    with package_at(given.against) as other, ThreadPoolExecutor(given.workers) as threads:

        def run(pair: tuple[str, str]) -> None:
            if case := DISGUISES[pair[1]](plants[pair[0]]):
                ours[pair] = result_of(case, HERE, given.patience, in_full=True)
                if given.against:
                    theirs[pair] = result_of(case, other, given.patience, in_full=False)
                print(*pair, ours[pair], theirs.get(pair, ""), file=sys.stderr)

        arm = np.mean(list(threads.map(unit, [other] * given.workers)))
        list(threads.map(run, product(plants, disguises)))
    for chosen in filter(None, sets):
        print_shares(chosen, disguises, ours, arm)
    print(f"The unit of time is {arm:.1f} s.")
    print(f"{sum(each.broken for each in ours.values())} hostile runs broke a bound or left the region.")
    low = {pair: each.share for pair, each in ours.items() if each.share < FLOORS[len(plants[pair[0]].equations)]}
    print(f"Below their floor: {listed(low)}.")
    if theirs:
        print_beside(ours, theirs, given.against)


def print_shares(plants: dict[str, Case], disguises: list[str], results: Results, arm: float) -> None:
    print(f"| Plant | States | {' | '.join(map(str.capitalize, disguises))} | Most time | Most GB |")
    print("|---" * (len(disguises) + 4) + "|")
    for name, case in plants.items():
        own = [results.get((name, disguise)) for disguise in disguises]
        shares = ["" if each is None else f"{each.share:.0%}" if each.volume else "none" for each in own]
        seconds, gigabytes = np.max([[each.seconds, each.gigabytes] for each in own if each] or [[0, 0]], axis=0)
        print(f"| {name} | {len(case.equations)} | {' | '.join(shares)} | {seconds / arm:.1f} | {gigabytes:.2f} |")
    print()
    for title, counts in (("up to two states", (1, 2)), ("three states", (3,))):
        names = [name for name, case in plants.items() if len(case.equations) in counts]
        if shares := [each.share for (name, _), each in results.items() if name in names]:
            print(f"With {title}, the median of {len(shares)} cases is {np.median(shares):.0%}.")


def print_beside(ours: Results, theirs: Results, commit: str) -> None:
    now, then = np.array([[ours[pair].seconds, theirs[pair].seconds] for pair in ours]).T
    for title, of in (("median", np.median), ("mean", np.mean), ("longest", np.max)):
        print(f"The {title} time is {of(now):.2f} s, against {of(then):.2f} s at {commit}: {of(now) / of(then):.3f}.")
    ratios = {pair: ours[pair].volume / each.volume for pair, each in theirs.items() if each.volume}
    print(f"Smaller regions: {listed({pair: each for pair, each in ratios.items() if each < SMALLER})}.")
    print(f"Larger regions: {listed({pair: each for pair, each in ratios.items() if each > 1 / SMALLER})}.")


def listed(shares: dict[tuple[str, str], float]) -> str:
    return ", ".join(f"{name} {disguise} {each:.0%}" for (name, disguise), each in sorted(shares.items())) or "none"


if __name__ == "__main__":
    main()
