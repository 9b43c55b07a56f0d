"""The explorer's picture, as SVG documents that stand side by side or wrap."""

import json
from dataclasses import dataclass

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design, set_of
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.support.maths import as_plain_text

from .chain import SIDE, chain
from .regions import near_bounds, slice_through, state_bounds
from .style import BLUE, GREEN, GREY, RED, TUBE, marks_the_target, time_axis
from .svg import Plot, document, element, text
from .tubes import tube_in_the_plane, tube_of_the_start

HEIGHT, PATHS = 400, 30
CROSS = "M-6 0H6M0-6V6"
STAR = "M0-9 2.3-3.1 8.6-2.8 3.7 1.2 5.3 7.3 0 3.9-5.3 7.3-3.7 1.2-8.6-2.8-2.3-3.1Z"
SLICE = "slice through the start"
STYLES: dict[str, dict[str, object]] = {
    "region": {"stroke": BLUE, "stroke_width": 2, "fill": BLUE, "fill_opacity": 0.08},
    "before": {"stroke": "#E69F00", "stroke_width": 1.6, "stroke_dasharray": "5 3"},
    SLICE: {"stroke": BLUE, "fill": BLUE, "fill_opacity": 0.25},
    "terminal set": {"stroke": GREY, "stroke_width": 1.3, "stroke_dasharray": "2 2"},
    "tube": {"stroke": TUBE["color"], "fill": TUBE["color"]},
    "plan": {"stroke": GREEN, "stroke_width": 1.4},
    "final set": {"stroke": "#009E73", "stroke_width": 1.3},
    "bound": {"stroke": RED, "stroke_dasharray": "7 4"},
    "target": {"stroke": "black", "stroke_width": 1.4},
}


#: A target over time must not pass for the mean.
DOTS: dict[str, dict[str, object]] = {"bound": {}, "target": {"stroke_dasharray": "1 3"}}


@dataclass(frozen=True)
class Frame:
    """What is on display."""

    plant: Plant
    design: Design | None
    runs: Runs | None
    ghost: Design | None  # the design before the present move
    pair: tuple[int, int]
    input: int


class Scene:
    """Its axes only ever grow, so that one picture can be compared with the last."""

    def __init__(self, reach: Array, zoomed: bool) -> None:
        """`reach` is the first half-width along each state. If `zoomed`, the region is too large to fit."""
        self._first, self._zoomed = reach, zoomed
        self._spans: dict[tuple[str, int], tuple[float, float]] = {}

    def reset(self) -> None:
        self._spans.clear()

    def draw(self, frame: Frame) -> list[str]:
        has_chain = frame.plant.modes > 1
        middle = [chain(frame.plant)] if has_chain else []
        if frame.runs is not None:
            middle.append(self._costs(frame.runs, SIDE + 24 if has_chain else 24))
        return [
            document(400, HEIGHT, self._plane(frame), "The region, the start and the runs in the plane"),
            document(SIDE + 10, HEIGHT, middle, "The mode chain, and the costs of the runs"),
            document(290, HEIGHT, self._over_time(frame), "The states and the input over time"),
        ]

    def _steady(self, key: tuple[str, int], low: float, high: float) -> tuple[float, float]:
        """A range around this one and all that were asked for before."""
        low, high = (float(np.clip(np.nan_to_num(end), -1e30, 1e30)) for end in (low, high))
        before, room = self._spans.get(key, (np.inf, -np.inf)), 0.08 * (high - low) or 0.1 * abs(high) or 1
        self._spans[key] = (
            before[0] if before[0] <= low else low - room,
            before[1] if before[1] >= high else high + room,
        )
        return self._spans[key]

    def _plane(self, frame: Frame) -> list[str]:
        plant, flat = frame.plant, frame.plant.states == 1
        mode, pair = plant.first_reading, list(frame.pair)

        def project(x: Array) -> Array:
            return np.concatenate([x, 0 * x], axis=-1) if flat else x[..., pair]

        sets = _sets(frame, mode)
        shown, origin = [project(np.asarray(plant.x0)), *([] if self._zoomed else sets.get("region", []))], plant.origin
        shown += sets.get("plan", [])
        reach = np.abs(np.vstack(shown) - project(origin)).max(axis=0) * [1, not flat]
        for k in pair:
            below, above = np.maximum(self._first[k], 1.06 * near_bounds(plant, self._first)[:, k])
            self._spans.setdefault(("plane", k), (origin[k] - below, origin[k] + above))
        across, up = (self._steady(("plane", k), origin[k] - far, origin[k] + far) for k, far in zip(pair, reach))
        plot = Plot((56, 24, 334, 312), across, (-1, 1) if flat else up)
        half = np.abs(np.array(plot.ranges) - project(origin)[:, None]).max(axis=1)
        sets["bound"] = [np.array([foot - 9 * way, foot + 9 * way]) for foot, way in state_bounds(plant, project, half)]
        if "tube" in sets:  # it is opaque, so it goes below all else
            plot.draw(sets["tube"], closed=True, class_="fmjs-tube", **STYLES["tube"])
        if frame.runs is not None and not flat:
            plot.draw(project(frame.runs.x[:PATHS]), stroke=GREY, stroke_width=0.6, stroke_opacity=0.45)
        for name, curves in ((name, curves) for name, curves in sets.items() if name != "tube"):
            plot.draw(curves, closed=name not in ("bound", "plan"), class_=f"fmjs-{name.split()[0]}", **STYLES[name])
        if marks_the_target(plant):
            x, y = plot.pixels(project(plant.target_at(mode))).round(1)
            placed = {"transform": f"translate({x} {y})", "class_": "fmjs-target"}
            plot.marks.append(element("path", d=CROSS, **placed, **STYLES["target"]))
        x, y = plot.pixels(project(np.asarray(plant.x0))).round(1)
        plot.marks.append(
            element("path", d=STAR, transform=f"translate({x} {y})", fill=RED, stroke="white", class_="fmjs-start")
        )
        labels = _label(plant, pair[0]), "" if flat else _label(plant, pair[1])
        remarks = {
            f"{plant.told} {mode + 1}": plant.readings > 1,
            "the region goes on beyond the picture": self._zoomed,
            "the slice through the start is empty": sets.get(SLICE) == [],
        }
        title = "; ".join(remark for remark, applies in remarks.items() if applies)
        drawn = plot.svg(*labels, title, class_="fmjs-plane", data_ranges=json.dumps(plot.ranges))
        names = [name for name, curves in sets.items() if curves]
        return [drawn, *_legend([*names, "target"] if marks_the_target(plant) else names)]

    def _costs(self, runs: Runs, top: int) -> str:
        cost = np.sort(runs.cost.clip(max=1e30))
        plot = Plot((56, top, SIDE - 58, HEIGHT - top - 34), self._steady(("cost", 0), 0, cost[-1]), (0, 1.03))
        share = np.linspace(0, 1, len(cost) + 1)
        plot.draw([np.column_stack([np.repeat(cost, 2), np.repeat(share, 2)[1:-1]])], stroke=BLUE, stroke_width=1.5)
        plot.draw([np.array([[cost.mean(), 0], [cost.mean(), 2]])], stroke="black")
        return plot.svg("cost of a run", "share of runs", f"mean cost {runs.mean_cost:.4g}")

    def _over_time(self, frame: Frame) -> list[str]:
        if (runs := frame.runs) is None:
            return []
        plant, shown = frame.plant, [("x", k) for k in dict.fromkeys(frame.pair)] + [("u", frame.input)]
        parts, pitch, (period, time) = [], (HEIGHT - 50) // len(shown), time_axis(runs)
        for place, (signal, k) in enumerate(shown):
            paths = np.nan_to_num(getattr(runs, signal)[:, :, k], nan=1e30).clip(-1e30, 1e30)
            ordered, times, end = np.sort(paths, axis=0), period * np.arange(paths.shape[1]), period * runs.steps
            bounds, in_view = self._bounds(plant, signal, k)
            span = np.where(in_view, bounds, [ordered[0].min(), ordered[-1].max()])
            span = span + 0.2 * np.ptp(span) * np.array([-1, 1]) * (np.isfinite(bounds) & ~in_view)  # for its name
            plot = Plot((56, 24 + place * pitch, 216, pitch - 8), (0, end), self._steady((signal, k), *span))
            for rank, opacity in ((0, 0.15), (len(paths) // 10, 0.3)):
                band = np.column_stack([np.r_[times, times[::-1]], np.r_[ordered[rank], ordered[-1 - rank, ::-1]]])
                plot.draw([band], closed=True, fill=BLUE, fill_opacity=opacity)
            targets = np.unique(plant.target[:, k]) if signal == "x" and marks_the_target(plant) else np.empty(0)
            for name, heights in (("bound", bounds[np.isfinite(bounds)]), ("target", targets)):
                lines = [np.array([[0, height], [end, height]]) for height in heights]
                plot.draw(lines, closed=False, class_=f"fmjs-{signal}-{name}", **STYLES[name] | DOTS[name])
            plot.draw([np.column_stack([times, paths.mean(axis=0)])], stroke="black", stroke_width=1.2)
            for bound, height in zip(bounds, (pitch - 12, 11)):
                if np.isfinite(bound) and not plot.ranges[1][0] <= bound <= plot.ranges[1][1]:
                    plot.marks.append(text(212, height, f"bound at {bound:.4g}", "end", fill=RED, font_size=10))
            label, title = _label(plant, plant.states + k if signal == "u" else k), "mean, middle 80% and all runs"
            parts.append(plot.svg(time if signal == "u" else None, label, "" if place else title))
        return parts

    def _bounds(self, plant: Plant, signal: str, k: int) -> tuple[Array, Array]:
        """The lower and the upper bound of a state or an input, and whether each is near enough to be drawn."""
        if signal == "u":
            return (bounds := np.array([plant.u_min[k], plant.u_max[k]])), np.isfinite(bounds)
        return plant.origin[k] + plant.own_sides()[:, k] * [-1, 1], near_bounds(plant, self._first)[:, k] > 0


def _label(plant: Plant, k: int) -> str:
    return as_plain_text(plant.axis_labels[k])


def _sets(frame: Frame, mode: int) -> dict[str, list[Array]]:
    """The closed curves in the plane. With one state, each set is a bar."""

    def outline(design: Design, terminal: bool = False, bar: float = 0.4) -> list[Array]:
        if design.plant.states > 1:
            return [design.outline(mode, frame.pair, terminal)]
        return [np.column_stack([set_of(design, mode, terminal).interval()[[0, 1, 1, 0]], [-bar, -bar, bar, bar]])]

    sets = {} if frame.ghost is None else {"before": outline(frame.ghost, bar=0.5)}
    if (design := frame.design) is not None:
        sets["region"] = outline(design)
        if design.plant.states > 1 and (plan := tube_of_the_start(design)) is not None:
            sets |= {"tube": tube_in_the_plane(plan, frame.pair), "plan": [plan.path[:, list(frame.pair)]]}
        elif design.plant.states > 2:
            sets[SLICE] = slice_through(design, mode, frame.pair, np.asarray(frame.plant.x0))
        if not design.plant.disturbed:
            sets["terminal set"] = outline(design, True, 0.25)
        elif design.plant.states == 2:
            rim, target = sets["region"][0][:, np.argsort(frame.pair)], design.plant.target_at(mode)
            final = target + (rim - target) / np.sqrt(design.certificate.final_levels(rim.T, mode))[:, None]
            sets["final set"] = [final[:, list(frame.pair)]]
    return sets


def _legend(names: list[str]) -> list[str]:
    parts, x, y = [], 20, HEIGHT - 22
    for name in ["start (drag it)", *names]:
        width = 36 + 6 * len(name)
        x, y = (20, y + 15) if x + width > 400 else (x, y)
        if name == "target":
            parts.append(element("path", d=CROSS, transform=f"translate({x + 12} {y - 4}) scale(.7)", **STYLES[name]))
        elif name in STYLES:
            parts.append(element("path", d=f"M{x} {y - 4}h20", **STYLES[name]))
        else:
            parts.append(element("path", d=STAR, transform=f"translate({x + 12} {y - 4}) scale(.7)", fill=RED))
        if name == SLICE:
            parts.append(element("path", d=f"M{x} {y - 8}h20v8h-20Z", **STYLES[name]))
        parts.append(text(x + 24, y, name, "start"))
        x += width
    return parts
