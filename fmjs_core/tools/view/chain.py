"""The mode chain as SVG: a graph for a few modes, and a grid of probabilities for more."""

import numpy as np

from fmjs_core.beyond.plant.analysis import stationary_distribution
from fmjs_core.beyond.plant.plant import Plant

from .plant import MAX_GRAPH, MAX_WRITTEN, arrow, places
from .style import BLUE, GREY
from .svg import element, text

SIDE = 260


def chain(plant: Plant) -> str:
    """In a square of `SIDE` pixels."""
    return element("g", _graph(plant) if plant.modes <= MAX_GRAPH else _grid(plant), class_="fmjs-chain")


def _graph(plant: Plant) -> str:
    scale, centre, radius = 72, np.array([SIDE / 2, SIDE / 2 + 8]), 0.3
    place, parts = places(plant.modes), [text(SIDE / 2, 14, "modes and their long-run shares")]

    def circle(at: np.ndarray, size: float, **style: object) -> str:
        x, y = (centre + scale * at * [1, -1]).round(1)
        return element("circle", cx=x, cy=y, r=round(scale * size, 1), **style)

    for i, j in np.argwhere(plant.P > 0):
        width = 0.2 + 4 * plant.P[i, j]
        if i == j:
            loop = {"fill": "none", "stroke": GREY, "stroke_width": round(1.2 * width, 2)}
            parts.append(circle(place[i] * (1 + radius), 0.6 * radius, **loop))
        else:
            corners = centre + scale * arrow(place[i], place[j], radius, width / 60) * [1, -1]
            parts.append(element("polygon", points=" ".join(map(str, corners.round(1).flat)), fill=GREY))
    for i, share in enumerate(stationary_distribution(plant)):
        x, y = centre + scale * place[i] * [1, -1]
        parts += [
            circle(place[i], radius, fill="#D6E8F4", stroke=BLUE),
            text(x, y - 2, i + 1),
            text(x, y + 10, f"{share:.0%}"),
        ]
    return "".join(parts)


def _grid(plant: Plant) -> str:
    N, left, top = plant.modes, 32, 34
    side, highest = (SIDE - top - 2) / N, plant.P.max()
    parts = [text(left + N * side / 2, 14, "probability (%) from row to column")]
    for i, j in np.argwhere(plant.P > 0):
        x, y, shade = left + j * side, top + i * side, plant.P[i, j] / highest
        box = {name: round(value, 2) for name, value in (("x", x), ("y", y), ("width", side), ("height", side))}
        parts.append(element("rect", fill=BLUE, fill_opacity=round(0.06 + 0.94 * shade, 2), **box))
        if N <= MAX_WRITTEN:
            ink = "white" if shade > 0.55 else "#222"
            parts.append(text(x + side / 2, y + side / 2 + 3.5, f"{100 * plant.P[i, j]:.0f}", font_size=10, fill=ink))
    for k in range(0, N, -(-N // 14)):
        middle = (k + 0.5) * side
        parts += [
            text(left + middle, top - 4, k + 1, font_size=10),
            text(left - 4, top + middle + 3.5, k + 1, "end", font_size=10),
        ]
    frame = element("rect", x=left, y=top, width=N * side, height=N * side, fill="none", stroke="#888")
    return "".join(parts) + frame
