"""Print each benchmark's table in Markdown. Name some to run only those."""

import platform
import sys
from importlib.metadata import version

from joblib import cpu_count

from fmjs_core import Table
from fmjs_core.beyond.support.tables import cell

from . import cells, exact, online, plans, scaling, synthesis

BENCHMARKS = {
    "online": online.speed,
    "costs": online.costs,
    "cells": cells.design,
    "cells-online": cells.speed,
    "exact": exact.designs,
    "reactor": exact.reactor,
    "many-states": plans.designs,
    "plans": plans.beside_do_mpc,
    "redesign": synthesis.redesign,
    "explorer": synthesis.explorer,
    "growth": scaling.growth,
    "million": scaling.million_runs,
}


def markdown(table: Table) -> str:
    rows = [table.columns, ["---"] * len(table.columns), *table.rows]
    return "\n".join([f"## {table.title}\n", *(f"| {' | '.join(map(cell, row))} |" for row in rows), "", *table.notes])


if __name__ == "__main__":
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "cvxpy", "clarabel", "do-mpc"))
    print(f"{cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}\n")
    for name in sys.argv[1:] or BENCHMARKS:
        print(markdown(BENCHMARKS[name]()), flush=True)
