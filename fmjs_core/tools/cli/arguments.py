"""The arguments of `fmjs`."""

import argparse
import re
import sys
from importlib.metadata import version
from typing import Any

from fmjs_core.beyond.methods.request import GUARANTEES, LAWS, PREMISES, SECTORS
from fmjs_core.beyond.search.options import NAMED

from . import commands

_ABOUT = (
    "Model predictive control of fuzzy Markov jump systems. To regenerate the paper's results, run `fmjs reproduce`. "
    "To control your own plant, begin with `fmjs design FILE --out design.npz`."
)
_EPILOG = (
    "Exit codes: 0 success, 1 a check failed, 2 bad input, 3 no design exists, 4 the solver failed, "
    "5 the start is outside the region. Modes count from 0 in arguments and JSON, and from 1 in tables."
)


_NEGATIVE = r"-\.?\d"


def parse(argv: list[str] | None) -> argparse.Namespace:
    """argparse would take values such as -1e-3 and -1:1:5 for options. So they pass through it behind a space."""

    def restored(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(restored, value))
        return value[1:] if isinstance(value, str) and re.match(f" {_NEGATIVE}", value) else value

    words = [f" {word}" if re.match(_NEGATIVE, word) else word for word in (sys.argv[1:] if argv is None else argv)]
    return argparse.Namespace(
        **{name: restored(value) for name, value in vars(make_parser().parse_args(words)).items()}
    )


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fmjs", description=_ABOUT, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"fmjs {version('fmjs')}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> Any:
        sub = subparsers.add_parser(name, help=summary, description=summary, epilog=_EPILOG, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub.add_argument

    add = command("reproduce", commands.reproduce, "regenerate Fig. 1-6, Table 1 and the report")
    add("--out", default="figures", metavar="DIR", help="where to write; by default figures")
    add("--only", metavar="NUMBERS", help="the notebooks to run, such as 3,5; by default 1 to 6")
    _pairs(
        add, "-p", "--parameter", help="a parameter of the notebooks, such as -p plant my.toml or -p methods dpo,empc"
    )

    add = command("lab", commands.lab, "open the notebooks in JupyterLab")
    add("--dir", help="the working folder; from an installed package, fmjs-notebooks by default")
    add("--copy-only", action="store_true", help="copy the notebooks that the folder lacks, and stop")
    add("--no-browser", action="store_true", help="only print the address")
    add("jupyter", nargs="*", metavar="-- OPTION", help="options for JupyterLab, such as -- --port 8899")

    add = command("design", commands.design, "design a verified controller for a plant")
    _design_arguments(add)
    add("--out", metavar="FILE", help="save the design as .npz, or export it as .mat")
    _output_arguments(add)

    add = command("verify", commands.verify, "check a saved design again, and say what it guarantees")
    add("file", help="a design that was saved as .npz")
    add("--all", action="store_true", help="list every condition, not only the tightest of each kind")
    add("--margin", action="store_true", help="also say how far the transition probabilities may be off")
    add("--search", action="store_true", help="also search for a run that leaves the region")
    _output_arguments(add)

    add = command("simulate", commands.simulate, "run a saved design in closed loop")
    add("file", help="a design that was saved as .npz")
    add("--x0", nargs="+", metavar="X", help="the start; by default the plant's")
    add("--mode0", type=int, help="the first mode, counted from 0")
    _run_arguments(add)
    add("--w", help="the disturbance: uniform (the default) or extremes within w_max, or its values as a list")
    add("--error", help="the errors of measurement, as for --w, within x_error")
    add("--true-p", metavar="P", help="the true transition matrix, as a nested list")
    add("--strict", action="store_true", help="exit with 1 if a run leaves the region or breaks a bound")
    _output_arguments(add)

    add = command("export-c", commands.export_c, "write a controller as C99")
    add("file", help="a design that was saved as .npz")
    add("--out", default=".", metavar="DIR", help="where to write; by default here")
    add("--name", default="fmjs", help="the prefix of the files and of the C names")

    add = command("export-matlab", commands.export_matlab, "write a controller as a MATLAB or Octave function")
    add("file", help="a design that was saved as .npz")
    add("--out", default=".", metavar="DIR", help="where to write; by default here")
    add("--name", default="fmjs", help="the function is NAME_control")

    add = command("sweep", commands.sweep, "design and simulate over a grid of parameters")
    _design_arguments(add)
    _pairs(add, "--vary", required=True, help="such as --vary 'P[0,1]' 0:1:11 (from:to:count) or --vary R 0.01,0.1,1")
    add("--out", default="sweep", metavar="DIR", help="running again with the same folder resumes")
    _run_arguments(add)
    add("--dask", metavar="ADDRESS", help="the Dask scheduler to use in place of local processes")
    add("--json", action="store_true", help="print JSON in place of the table")
    return parser


def _pairs(add: Any, *flags: str, **more: Any) -> None:
    add(*flags, nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), **more)


def _design_arguments(add: Any) -> None:
    add("plant", help="a .json, .toml, .yaml, .npz or .mat file, or an example's name such as robot_arm")
    _pairs(add, "-p", "--parameter", help="replace a field of the plant, such as -p u_max 30")
    add("--mode-axis", choices=["first", "last"], help="where the mode is in a .mat or .npz file's arrays")
    add("--transpose-p", action="store_true", help="the file's transition matrix is column-stochastic")
    add("--struct", help="the MATLAB struct that holds the plant")
    _pairs(add, "--variable", help="the file's name for a field, such as --variable P Lambda")
    add("--method", choices=list(NAMED), help="auto, the default, keeps the bounds in every run; dpo is the paper's")
    add(
        "--guarantee",
        choices=GUARANTEES,
        help="of the paper's methods: whether the bounds hold on average, as in the paper, or in every run",
    )
    add(
        "--premises",
        choices=PREMISES,
        default="unmatched",
        help="matched lets the controller use the plant's own memberships",
    )
    add(
        "--sectors",
        choices=SECTORS,
        default="auto",
        help="whether to design for the given rules, or for the narrower ones that hold near the target",
    )
    add(
        "--law",
        choices=LAWS,
        default="own",
        help="filter replaces the paper's online step by a safety filter; it needs every-path",
    )
    add("--resolution", help="the cells per mode of --method cells: a number, or a list with one per state")
    add("--effort", type=float, help="multiplies the work that --method auto may spend (default: 1)")
    add("--gains", help="your own terminal gains, u = K x, as a nested list")
    add("--sigma", type=float, help="the cost level of the terminal set")
    add("--cost-limit", type=float, help="a limit on the cost bound over the region")
    add("--op3-weight", type=float, help="of log det M in the OP3 of --method dpo; less gives a larger region")
    add("--horizon", type=int, default=5, help="how many steps --method empc plans; by default 5")
    add("--cap", help="how far the region may reach along unbounded states: a number or a list")
    add("--no-hold-x0", action="store_true", help="do not shape the region to hold the plant's x0")
    add("--solver", default="clarabel", help="clarabel, mosek or scs")


def _run_arguments(add: Any) -> None:
    add("--runs", type=int, default=100, help="how many runs; by default 100")
    add("--steps", type=int, default=60, help="the length of each run; by default 60")
    add("--seed", type=int, default=0, help="of the random modes; by default 0")
    add("--workers", type=int, help="the number of processes")


def _output_arguments(add: Any) -> None:
    add("--json", action="store_true", help="print JSON in place of tables")
    add("--plot", metavar="FILE", help="draw to a .png, .pdf or .svg file")
