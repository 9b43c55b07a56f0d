"""Plain SVG plots. The browser draws them, which is many times quicker than making a PNG."""

import html
import re
from collections.abc import Iterable

import numpy as np
from matplotlib.ticker import MaxNLocator

from fmjs_core.arrays import Array

FAR = 1e6  # pixels; browsers lose what lies further out
Range = tuple[float, float]


def element(tag: str, content: str = "", /, **attributes: object) -> str:
    """A trailing underscore is dropped from a name, and any other becomes a hyphen. `content` is markup."""
    written = (f' {name.rstrip("_").replace("_", "-")}="{_escaped(value)}"' for name, value in attributes.items())
    return f"<{tag}{''.join(written)}>{content}</{tag}>"


def text(x: float, y: float, words: object, anchor: str = "middle", /, **style: object) -> str:
    return element("text", _escaped(words), x=round(x, 1), y=round(y, 1), text_anchor=anchor, **style)


def document(width: int, height: int, parts: Iterable[str], title: str) -> str:
    size = {"viewBox": f"0 0 {width} {height}", "width": width, "height": height}
    content = element("rect", width=width, height=height, fill="white") + "".join(parts)
    font = {"font_family": "sans-serif", "font_size": 11, "fill": "#222"}
    return element("svg", content, xmlns="http://www.w3.org/2000/svg", role="img", aria_label=title, **size, **font)


def _escaped(value: object) -> str:
    return html.escape(re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(value)))


class Plot:
    """Axes in the box (left, top, width, height) of a document. What is drawn is cut off at its edge."""

    def __init__(self, box: tuple[int, int, int, int], across: Range, up: Range) -> None:
        self.box, self.ranges, self.marks = box, (across, up), list[str]()
        self._origin = np.array([across[0], up[1]])
        self._scale = np.array([box[2] / (across[1] - across[0]), box[3] / (up[0] - up[1])])

    def pixels(self, points: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.nan_to_num((points - self._origin) * self._scale, nan=FAR).clip(-FAR, FAR)

    def draw(self, curves: Iterable[Array], closed: bool = False, **style: object) -> None:
        """Curves [point, 2], as one path. Whole tenths of a pixel are quick to write and to read."""
        tenths = ((10 * self.pixels(curve)).round().astype(int).ravel().tolist() for curve in curves)
        end = "Z" if closed else ""
        outline = "".join(f"M{' '.join(map(str, curve))}{end}" for curve in tenths if curve)
        style = {"fill": "none", "fill_rule": "evenodd", "vector_effect": "non-scaling-stroke", **style}
        self.marks.append(element("path", d=outline, transform="scale(.1)", **style))

    def svg(self, x_label: str | None, y_label: str, title: str = "", /, **attributes: object) -> str:
        """With an `x_label` of None, that axis has no numbers."""
        left, top, width, height = self.box
        grid, words = [], [text(left + width / 2, top - 6, title)]
        for value in _ticks(self.ranges[0], max(width // 70, 2)):
            x = self.pixels(np.array([value, 0]))[0]
            grid.append(f"M{x:.1f} 0V{height}")
            words += [] if x_label is None else [text(left + x, top + height + 13, _number(value), font_size=10)]
        for value in _ticks(self.ranges[1], max(height // 50, 3)) if y_label else ():
            y = self.pixels(np.array([0, value]))[1]
            grid.append(f"M0 {y:.1f}H{width}")
            words.append(text(left - 4, top + y + 3, _number(value), "end", font_size=10))
        turned = f"translate({left - 44} {top + height / 2}) rotate(-90)"
        words += [
            text(left + width / 2, top + height + 27, x_label or ""),
            text(0, 0, _short(y_label, height), transform=turned),
        ]
        lines = element("path", d="".join(grid), stroke="#e6e6e6")
        frame = element("rect", width=width, height=height, fill="transparent", stroke="#888", **attributes)
        return element("svg", lines + "".join(self.marks) + frame, x=left, y=top, width=width, height=height) + "".join(
            words
        )


def _ticks(span: Range, count: int) -> list[float]:
    ticks = MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(*span)
    return [float(tick) for tick in ticks if span[0] <= tick <= span[1]]


def _number(value: float) -> str:
    plain = f"{value + 0.0:.4g}"
    return (plain if len(plain) <= 6 else f"{value:.1e}").replace("e+0", "e").replace("e-0", "e-").replace(".0e", "e")


def _short(label: str, pixels: int) -> str:
    room = pixels // 5
    return label if len(label) <= room else label[: room - 1] + "…"
