"""The explorer's controls, and the setting that they describe."""

from collections.abc import Callable
from functools import partial
from typing import Any

import ipywidgets as widgets
import numpy as np

from ..arrays import Array
from ..design.base import GUARANTEES, PREMISES
from ..model.plant import Plant
from ..model.probabilities import with_probabilities


class Sliders:
    """Calls `changed` once per change by the user, however many sliders that moves.

    `reach` is how far x0 may go along each state, and `typical` holds a cost and a size for each input,
    which centre the sliders of values that are not set.

    The browser snaps a slider to its step and reports that as a move. So sliders are only ever set to
    whole steps, and the exact probabilities and start are kept beside them.
    """

    def __init__(
        self, plant: Plant, options: dict[str, Any], reach: Array, typical: Array, changed: Callable[[], None]
    ) -> None:
        self._plant, self._changed, self._quiet, self._P = plant, changed, False, plant.P
        N, n = plant.modes, plant.states
        self._x0 = np.zeros(n) if plant.x0 is None else plant.x0
        self.P = [[_slider(f"{i + 1} → {j + 1}", plant.P[i, j], 0, 1, "45px") for j in range(N)] for i in range(N)]
        self.P[0][0].disabled = N == 1
        self.u_max = [
            _ladder(f"bound on u{e + 1}", bound if np.isfinite(bound) else None, typical[1 + e], 1)
            for e, bound in enumerate(plant.u_max)
        ]
        self.R = _ladder("weight R ×", 1.0, 1.0, 3, optional=False)
        self.cost_limit = _ladder("cost limit", options.get("cost_limit"), typical[0], 2)
        self.width = _slider("probability ±", 0, 0, 0.2, "95px")
        # A plant without a disturbance of its own gets one at its inputs, of up to a quarter of their bounds.
        self._w_unit = plant.w_max if plant.disturbed else np.where(np.isfinite(plant.u_max), plant.u_max, typical[1:])
        name, start, most = ("w_max ×", 1, 3) if plant.disturbed else ("push ÷ u_max", 0, 0.25)
        self.disturbance = _slider(name, start, 0, most, "95px")
        self.x0 = [_slider(f"start x{k + 1}", self._x0[k], -reach[k], reach[k], "95px") for k in range(n)]
        self.mode0 = widgets.IntSlider(plant.mode0 + 1, min=1, max=N, description="initial mode", **_sized("95px"))
        self.guarantee = _menu("guarantee", list(GUARANTEES), options["guarantee"])
        self.premises = _menu("premises", list(PREMISES), options["premises"])
        self.cost_limit.disabled = self.guarantee.disabled = options["method"] == "polytope"
        states = [(f"x{k + 1}", k) for k in range(n)]
        self.pair = [_menu("across", states, 0), _menu("up", states, min(1, n - 1))]
        self.input = _menu("input shown", [(f"u{e + 1}", e) for e in range(plant.inputs)], 0)

        others = [
            *self.u_max,
            self.R,
            self.cost_limit,
            self.disturbance,
            *[self.width] * (N > 1),
            *self.x0,
            self.mode0,
            self.guarantee,
            self.premises,
        ]
        others += (self.pair if n > 2 else []) + ([self.input] if plant.inputs > 1 else [])
        self._initial = [(control, control.value) for control in others]
        for control in others:
            control.observe(self._moved, "value")
        for i, j in np.ndindex(N, N):
            self.P[i][j].observe(partial(self._probability_moved, i, j), "value")
        rows = [widgets.HBox(row, layout={"flex": "none", "overflow": "visible"}) for row in self.P]
        self.widget = widgets.VBox(
            [
                widgets.HTML("<b>Transition probabilities.</b> The rest of the row adjusts."),
                widgets.VBox(rows, layout={"max_height": "230px", "overflow": "auto"}),
                widgets.HBox(others, layout={"flex_flow": "row wrap"}),
            ]
        )

    def setting(self) -> dict[str, Any]:
        """The parameters of `fmjs reproduce` that the controls set."""
        R = self._plant.R * self.R.value
        return {
            "P": self._P.tolist(),
            "u_max": [control.value for control in self.u_max],
            "R": (R[0] if (R[0] == R).all() else R).tolist(),
            "cost_limit": self.cost_limit.value if self.cost_limit.value < np.inf else None,
            "guarantee": self.guarantee.value,
            "premises": self.premises.value,
            "x0": [
                exact if abs(s.value - exact) <= s.step / 2 + 1e-9 * s.step else s.value
                for s, exact in zip(self.x0, self._x0.tolist())
            ],
            "mode0": self.mode0.value - 1,
        }

    def uncertainty(self) -> dict[str, Any]:
        """The disturbance as fields of the plant, and how much wider its probabilities' intervals are."""
        own, share = self._plant.disturbed, self.disturbance.value
        fields = {"E": self._plant.E if own else self._plant.B, "w_max": share * self._w_unit}
        return {"disturbance": fields if own or share else {}, "width": self.width.value}

    def reset(self) -> None:
        self._P = self._plant.P
        self._set([*self._initial, *zip((s for row in self.P for s in row), self._P.round(2).flat)])

    def _moved(self, change: Any) -> None:
        if not self._quiet:  # choosing the state that the other axis shows swaps the two
            clash = change.owner in self.pair and self.pair[0].value == self.pair[1].value
            follow = [(control, change.old) for control in self.pair if clash and control is not change.owner]
            if change.owner is self.disturbance and change.new:  # the only guarantee that can allow for one
                follow.append((self.guarantee, "every-path"))
            self._set(follow)

    def _probability_moved(self, i: int, j: int, change: Any) -> None:
        if not self._quiet and abs(change.new - change.old) > 1e-9:
            P = self._P.copy()
            if P[i, j] == 1:  # coming back from 1, the row regains the plant's proportions
                P[i] = self._plant.P[i]
            self._P = with_probabilities(P, {(i, j): change.new})
            self._set([(self.P[i][k], p) for k, p in enumerate(self._P[i].round(2)) if k != j])

    def _set(self, values: list[tuple[Any, Any]]) -> None:
        self._quiet = True
        try:
            for control, value in values:
                control.value = value
        finally:
            self._quiet = False
        self._changed()


def _sized(description_width: str) -> dict[str, Any]:
    width = "235px" if description_width == "45px" else "315px"
    return {"style": {"description_width": description_width}, "layout": {"width": width, "flex": "none"}}


def _slider(name: str, value: float, low: float, high: float, width: str) -> Any:
    """At least a hundred steps, each a power of ten."""
    digits = 2 - int(np.floor(np.log10(high - low)))
    value, low, high = (round(float(number), digits) for number in (value, low, high))
    shown = f".{max(digits, 0)}f" if digits < 6 else ".2e"
    return widgets.FloatSlider(
        value, min=low, max=high, step=10.0**-digits, description=name, readout_format=shown, **_sized(width)
    )


def _ladder(name: str, value: float | None, typical: float, decades: int, optional: bool = True) -> Any:
    """Logarithmic steps around the value. If it is optional, the last step is "none"."""
    centre = float(typical if value is None else value)
    steps = [centre if k == 0 and value else float(f"{centre * 10 ** (decades * k / 20):.3g}") for k in range(-20, 21)]
    options = [(f"{step:.4g}", step) for step in steps]
    options += [("none", np.inf)] * optional
    return widgets.SelectionSlider(options=options, index=20 if value else 41, description=name, **_sized("95px"))


def _menu(name: str, options: list[Any], value: Any) -> Any:
    return widgets.Dropdown(options=options, value=value, description=name, **_sized("95px"))
