"""The explorer's controls, and the setting that they describe."""

import time
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import ipywidgets as widgets
import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.methods.request import GUARANTEES, PREMISES
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.plant.probabilities import with_chain, with_probabilities
from fmjs_core.beyond.search.kinds import fixed_premises
from fmjs_core.beyond.search.options import NAMED, needs_every_path
from fmjs_core.beyond.support.maths import as_plain_text

from ..plant_files.text import to_json

PAUSE = 1.5  # seconds after which the same control begins a new move
ALL_ROWS = 4  # with more modes, a menu picks the row of probabilities to show


@dataclass(frozen=True)
class Setting:
    plant: Plant
    options: dict[str, Any]  # of `synthesize`
    pair: tuple[int, int]
    input: int
    move: int  # counts the user's moves; one drag is one move
    afresh: bool  # whether this move is a reset

    def key(self) -> str:
        """All that a design depends on, the start aside."""
        fields = {name: value for name, value in self.plant.plain_fields().items() if name not in ("x0", "mode0")}
        return to_json(fields) + repr(sorted(self.options.items()))


class Sliders:
    """Calls `changed` once per change by the user, however many sliders that moves.

    `reach` is how far x0 may go along each state, and `typical` holds a cost and a size for each input,
    which centre the sliders of values that are not set. `pair` is the states that are shown first. `asked` has the
    user's own guarantee and premises, to which the menus return when nothing else decides them.

    The browser snaps a slider to its step and reports that as a move, which may arrive after the next one. So sliders
    are only ever set to whole steps, such echoes are dropped, and the exact probabilities and start are kept apart.
    """

    def __init__(
        self,
        plant: Plant,
        options: dict[str, Any],
        reach: Array,
        typical: Array,
        changed: Callable[[], None],
        pair: tuple[int, int] = (0, 1),
        asked: dict[str, str] | None = None,
    ) -> None:
        self._plant, self._options, self._changed, self._quiet, self._P = plant, options, changed, False, plant.P
        self._move, self._last = 0, (object(), 0.0)  # what was moved last, and when
        self._sent: dict[Any, deque[float]] = defaultdict(lambda: deque(maxlen=100))  # and not yet echoed
        N, n = plant.modes, plant.states
        self._x0 = plant.origin if plant.x0 is None else plant.x0
        self.P = [
            [_slider(f"{i + 1} → {j + 1}", p, 0, 1, narrow=True) for j, p in enumerate(_in_hundredths(row))]
            for i, row in enumerate(plant.P)
        ]
        names = list(map(as_plain_text, plant.names))
        side = "upper " if (plant.u_min != -plant.u_max).any() or plant.holding_input.any() else ""
        self.u_max = [
            _ladder(f"{side}bound on {name}", bound if np.isfinite(bound) else None, usual, 1, above=holding)
            for name, bound, usual, holding in zip(names[n:], plant.u_max, typical[1:], plant.holding_input.max(axis=0))
        ]
        self.R = _ladder("weight R ×", 1.0, 1.0, 3, optional=False)
        self.cost_limit = _ladder("cost limit", options.get("cost_limit"), typical[0], 2)
        self.width = _slider("probability ±", 0, 0, 0.2)
        # A plant without a disturbance of its own gets one at its inputs, of up to a quarter of their bounds.
        self._w_unit = plant.w_max if plant.pushed else np.where(np.isfinite(plant.u_bound), plant.u_bound, typical[1:])
        self.disturbance = _slider("w_max ×", 1, 0, 3) if plant.pushed else _slider("push ÷ u_max", 0, 0, 0.25)
        self.x0 = [
            _slider(f"start {name}", start, middle - far, middle + far)
            for name, start, middle, far in zip(names, self._x0, plant.origin, reach)
        ]
        self.mode0 = widgets.IntSlider(plant.mode0 + 1, min=1, max=N, description="initial mode", **_sized())
        self.hold_x0 = widgets.Checkbox(bool(options["hold_x0"]), description="shape it to hold the start", **_sized())
        quick = [name for name, method in NAMED.items() if method.allows.suits(plant) and not method.solves_online]
        self.method = _menu("method", quick, options["method"])
        self.guarantee = _menu("guarantee", list(GUARANTEES), options["guarantee"])
        self.premises = _menu("premises", list(PREMISES), options["premises"])
        self._first_asked = {name: (asked or options)[name] for name in ("guarantee", "premises")}
        self._asked = dict(self._first_asked)
        states = [(names[k], k) for k in range(n)]
        self.pair = [_menu("across", states, pair[0]), _menu("up", states, min(pair[1], n - 1))]
        self.input = _menu("input shown", [(names[n + e], e) for e in range(plant.inputs)], 0)

        others = [self.method, self.guarantee, self.premises, *self.u_max, self.R, self.cost_limit]
        if plant.pushed or self._can_switch_the_disturbance:
            others.append(self.disturbance)
        if N > 1:
            others += [self.width, self.mode0]
        others += [*self.x0, self.hold_x0]
        others += (self.pair if n > 2 else []) + ([self.input] if plant.inputs > 1 else [])
        self._initial = [(control, control.value) for control in others]
        for control in others:
            control.observe(self._moved, "value")
        for i, j in np.ndindex(N, N):
            self.P[i][j].observe(partial(self._probability_moved, i, j), "value")
        self._disable_what_does_not_apply()
        self.widget = widgets.VBox([*self._probability_rows(), _wrapping(others)])

    def fields(self) -> dict[str, Any]:
        """The fields of the plant that the controls set, its uncertainties aside."""
        R = self._plant.R * self.R.value
        return {
            "P": self._P.tolist(),
            "u_max": [control.value for control in self.u_max],
            "R": (R[0] if (R[0] == R).all() else R).tolist(),
            "x0": [
                exact if abs(s.value - exact) <= s.step / 2 + 1e-9 * s.step else _snapped(s, s.value)
                for s, exact in zip(self.x0, self._x0.tolist())
            ],
            "mode0": self.mode0.value - 1,
        }

    def setting(self) -> dict[str, Any]:
        """The parameters of `fmjs reproduce` that the controls set."""
        chosen = {name: getattr(self, name).value for name in ("method", "guarantee", "premises", "hold_x0")}
        return {
            **self.fields(),
            **chosen,
            "cost_limit": self.cost_limit.value if self.cost_limit.value < np.inf else None,
        }

    def state(self) -> Setting:
        fields, method = self.fields(), NAMED[self.method.value]
        options = {**self._options, **{name: value for name, value in self.setting().items() if name not in fields}}
        # An option that was given for one method is left out for those that it does not apply to.
        filters = (
            options["guarantee"] == "every-path" and options["cost_limit"] is None and "filter" in method.allows.laws
        )
        idle = set(method.allows.refused)
        if not filters:
            idle.add("law")
        if not method.takes("op3_weight"):
            idle.add("op3_weight")
        if self.method.value != self._options["method"]:
            idle.add("resolution")
        options = {name: value for name, value in options.items() if name not in idle and value is not None}
        if (share := self.disturbance.value) and not self._plant.pushed:
            fields |= {"E": self._plant.B, "w_max": share * self._w_unit}
        elif self._plant.pushed and share != 1:  # an inequality of the equations needs some room
            least = 0 if self._can_switch_the_disturbance else 1e-9
            fields["w_max"] = max(share, least) * np.asarray(self._w_unit)
        plant = with_chain(self._plant, np.array(fields.pop("P")), self.width.value, **fields)
        pair = self.pair[0].value, self.pair[1].value
        return Setting(plant, options, pair, self.input.value, self._move, afresh=self._last[0] is None)

    def reset(self) -> None:
        self._P, self._asked = self._plant.P, dict(self._first_asked)
        rows = (zip(sliders, _in_hundredths(row)) for sliders, row in zip(self.P, self._P))
        self._set(None, [*self._initial, *(pair for row in rows for pair in row)])

    def move_start(self, point: list[float]) -> None:
        """To a point in the plane on display. The sliders grow to reach it."""
        values = []
        for state, value in zip(dict.fromkeys(control.value for control in self.pair), point):
            slider = self.x0[state]
            value = _snapped(slider, value)
            slider.min, slider.max = min(slider.min, value), max(slider.max, value)
            values.append((slider, value))
        self._set(self.x0, values)

    def _probability_rows(self) -> list[Any]:
        if (N := self._plant.modes) == 1:
            return []
        title = widgets.HTML("<b>Transition probabilities.</b> The rest of the row adjusts.")
        if N <= ALL_ROWS:
            return [title, *map(_wrapping, self.P)]
        menu, row = _menu("from mode", [(str(i + 1), i) for i in range(N)], 0), _wrapping(self.P[0])
        menu.observe(lambda change: setattr(row, "children", self.P[change.new]), "value")
        return [_wrapping([title, menu]), row]

    def _disable_what_does_not_apply(self) -> None:
        method = NAMED[self.method.value]
        self.guarantee.disabled = self._fixed_guarantee() is not None
        self.premises.disabled = (
            fixed_premises(NAMED[self.method.value], self._plant) is not None or self._plant.rules == 1
        )
        self.cost_limit.disabled = "cost_limit" in method.allows.refused

    @property
    def _can_switch_the_disturbance(self) -> bool:
        """On and off, which takes a matrix for it."""
        return "E" in self._plant.KEYS

    def _fixed_guarantee(self) -> str | None:
        """The one that the method or the uncertainty leaves, if they leave no choice."""
        lasting = set(needs_every_path(self._plant))
        if self._can_switch_the_disturbance:
            lasting.discard("w_max")
        return "every-path" if self.disturbance.value or lasting else NAMED[self.method.value].allows.only_guarantee

    def _moved(self, change: Any) -> None:
        if not self._quiet and not self._is_echo(change):  # choosing the state that the other axis shows swaps the two
            clash = change.owner in self.pair and self.pair[0].value == self.pair[1].value
            follow = [(control, change.old) for control in self.pair if clash and control is not change.owner]
            fixed = {
                "guarantee": self._fixed_guarantee(),
                "premises": fixed_premises(NAMED[self.method.value], self._plant),
            }
            for name, value in fixed.items():
                if change.owner is (menu := getattr(self, name)):
                    self._asked[name] = change.new
                follow.append((menu, value or self._asked[name]))
            self._set(change.owner, follow)

    def _probability_moved(self, i: int, j: int, change: Any) -> None:
        if not self._quiet and not self._is_echo(change) and abs(change.new - change.old) > 1e-9:
            P = self._P.copy()
            if P[i, j] == 1:  # coming back from 1, the row regains the plant's proportions
                P[i] = self._plant.P[i]
            self._P = with_probabilities(P, {(i, j): change.new})
            others = [k for k in range(len(P)) if k != j]
            self._set(change.owner, list(zip((self.P[i][k] for k in others), _in_hundredths(self._P[i, others]))))

    def _is_echo(self, change: Any) -> bool:
        """Whether this is a value that was set here, back with the browser's rounding. A late one is undone."""
        slider, sent = change.owner, self._sent[change.owner]
        echoed = next((k for k, value in enumerate(sent) if 0 < abs(value - change.new) < 1e-6 * slider.step), None)
        if echoed is None:
            return False
        for _ in range(echoed + 1):
            sent.popleft()
        if abs(change.new - change.old) > 1e-6 * slider.step:
            self._quiet = True
            sent.append(change.old)
            slider.value, self._quiet = change.old, False
        return True

    def _set(self, moved: Any, values: list[tuple[Any, Any]]) -> None:
        self._move += moved is not self._last[0] or time.monotonic() > self._last[1] + PAUSE
        self._last, self._quiet = (moved, time.monotonic()), True
        try:
            for control, value in values:
                if isinstance(control, widgets.FloatSlider):
                    self._sent[control].append(float(value))
                control.value = value
            self._disable_what_does_not_apply()
        finally:
            self._quiet = False
        self._changed()


def _in_hundredths(shares: Array) -> Array:
    """With the same sum: those that lose most by rounding down are rounded up."""
    whole, rest = np.divmod(100 * shares + 1e-9, 1)
    whole[np.argsort(-rest, kind="stable")[: round(100 * shares.sum() - whole.sum())]] += 1
    return np.asarray(whole / 100)


def _snapped(slider: Any, value: float) -> float:
    return float(f"{round(value / slider.step) * slider.step:.12g}")


def _wrapping(controls: list[Any]) -> Any:
    return widgets.HBox(controls, layout={"flex_flow": "row wrap"})


def _sized(narrow: bool = False, name: str = "") -> dict[str, Any]:
    """A long name widens the control, since the browser would cut it short."""
    usual, rest = (52, 183) if narrow else (95, 210)
    room = max(usual, min(round(7.3 * len(name)), 320))
    layout = {"width": f"{room + rest}px", "max_width": "98%", "flex": "none"}
    return {"style": {"description_width": f"{room}px"}, "layout": layout}


def _slider(name: str, value: float, low: float, high: float, narrow: bool = False) -> Any:
    """At least a hundred steps, each a power of ten; and enough for two digits of a value that is far smaller."""
    digits = 2 - int(np.floor(np.log10(high - low)))
    if value and not narrow:
        digits = int(np.clip(1 - np.floor(np.log10(abs(value))), digits, digits + 3))
    value, low, high = (round(float(number), digits) for number in (value, low, high))
    shown = f".{max(digits, 0)}f" if digits < 6 else ".2e"
    return widgets.FloatSlider(
        value, min=low, max=high, step=10.0**-digits, description=name, readout_format=shown, **_sized(narrow, name)
    )


def _ladder(
    name: str, value: float | None, typical: float, decades: int, optional: bool = True, above: float = 0
) -> Any:
    """Logarithmic steps around the value, in how far it is `above` another. An optional one ends in "none"."""
    centre = float(typical if value is None else value - above)
    steps = [float(above) + float(f"{centre * 10 ** (decades * k / 20):.3g}") for k in range(-20, 21)]
    steps[20] = steps[20] if value is None else float(value)
    options = [(f"{step:.4g}", step) for step in steps]
    if optional:
        options.append(("none", np.inf))
    return widgets.SelectionSlider(
        options=options, index=41 if value is None else 20, description=name, **_sized(name=name)
    )


def _menu(name: str, options: list[Any], value: Any) -> Any:
    return widgets.Dropdown(options=options, value=value, description=name, **_sized())
