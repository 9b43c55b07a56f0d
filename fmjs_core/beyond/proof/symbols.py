"""A solution under the paper's symbols, for a reader who wants to check it or to print it."""

from typing import Any, Self

import numpy as np

from fmjs_core.algorithms.solution import Solution, Terminal
from fmjs_core.arrays import Array, symmetric

#: How the paper writes each symbol that is not written as its name.
IN_LATEX = {"sigma": r"\sigma", "calC": r"\mathcal{C}", "calA": r"\mathcal{A}", "calP": r"\mathcal{P}", "Psi": r"\Psi"}


class Symbol(np.ndarray):
    """An array whose `axes` have names. An entry or a product is a plain array, and a transpose has no names."""

    _names: tuple[str, ...]
    _layout: object  # of the array that they were given to

    def __new__(cls, value: Any, *axes: str) -> Self:
        symbol = np.array(value, float, order="C").view(cls)
        symbol._names, symbol._layout, symbol.flags.writeable = axes, (symbol.shape, symbol.strides), False
        return symbol

    def __array_finalize__(self, source: Any) -> None:
        self._names, self._layout = getattr(source, "_names", ()), getattr(source, "_layout", None)

    @property
    def axes(self) -> tuple[str, ...]:
        return self._names if self._layout == (self.shape, self.strides) else ()

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(result)[()]

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]


def of_gains(K: Array) -> dict[str, Symbol]:
    return {"K": Symbol(K, "mode", "controller rule", "input", "state")}


def of_terminal_set(terminal: Terminal) -> dict[str, Symbol]:
    return of_gains(terminal.K) | {
        "P": Symbol(terminal.P, "mode", "plant rule", "state", "state"),
        "sigma": Symbol(terminal.sigma),
    }


def of_solution(solution: Solution) -> dict[str, Symbol]:
    """With the unknowns of Lemma 3, by (37) and (38): calP^-1 begins with [L F], and calP with M^-1 [I E]."""
    n, inverse = solution.terminal.K.shape[3], symmetric(np.linalg.inv(solution.P))
    L, F = inverse[:, :n, :n], inverse[:, :n, n:]
    M = symmetric(np.linalg.inv(solution.P[:, :n, :n]))
    E = M @ solution.P[:, :n, n:]
    X = solution.C @ F.mT[:, None]
    Y = E[None, :, None] @ solution.A_eta @ F.mT[:, None, None]
    return of_terminal_set(solution.terminal) | {
        "calC": Symbol(solution.C, "mode", "controller rule", "input", "eta"),
        "calA": Symbol(solution.A_eta, "mode", "next mode", "vertex", "eta", "eta"),
        "calP": Symbol(solution.P, "mode", "xi", "xi"),
        "Psi": Symbol(solution.Psi, "mode", "xi", "xi"),
        "L": Symbol(L, "mode", "state", "state"),
        "M": Symbol(M, "mode", "state", "state"),
        "E": Symbol(E, "mode", "state", "eta"),
        "F": Symbol(F, "mode", "state", "eta"),
        "X": Symbol(X, "mode", "controller rule", "input", "state"),
        "Y": Symbol(Y, "mode", "next mode", "vertex", "state", "state"),
    }


def as_equations(symbols: dict[str, Symbol], digits: int) -> str:
    """One displayed equation for each matrix, so that a page may break between any two. Indices count from 1."""
    lines = []
    for name, symbol in symbols.items():
        letter, stacked = IN_LATEX.get(name, name), symbol.axes[:-2]
        if not symbol.axes:
            lines.append(rf"\[ {letter} = {_number(float(symbol), digits)} \]")
            continue
        lines.append(f"% The indices of {name}: {', '.join(stacked)}.")
        for index in np.ndindex(symbol.shape[:-2]):
            rows = r" \\ ".join(" & ".join(_number(entry, digits) for entry in row) for row in symbol[index])
            place = ",".join(str(k + 1) for k in index)
            lines.append(rf"\[ {letter}_{{{place}}} = \begin{{bmatrix}} {rows} \end{{bmatrix}} \]")
    widest = max((symbol.shape[-1] for symbol in symbols.values() if symbol.axes), default=0)
    wide = [rf"\setcounter{{MaxMatrixCols}}{{{widest}}}"] * (widest > 10)  # amsmath's own limit
    return "\n".join([*wide, *lines]) + "\n"


def _number(value: float, digits: int) -> str:
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa
