"""The widget that shows the explorer's picture, and the still that stands in for it without a kernel."""

import base64
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import anywidget
import traitlets

_LAYOUT = "display:flex;flex-wrap:wrap;align-items:flex-start"
#: Without its kernel, JupyterLab puts a line of text and no element where the widget was.
_ERROR = ".jp-OutputArea:has(.fmjs-still) .jp-OutputArea-output.jupyter-widgets:not(:has(*))"


class Canvas(anywidget.AnyWidget):
    _esm = Path(__file__).with_name("canvas.js").read_text()
    _css = f"""
        .fmjs-picture {{ {_LAYOUT}; user-select: none }}
        .fmjs-picture > svg {{ max-width: 100%; height: auto }}
        .fmjs-plane {{ cursor: crosshair; touch-action: none }}
    """
    svg = traitlets.Unicode().tag(sync=True)
    still = traitlets.Unicode().tag(sync=True)  # the class of its still, which it hides

    def __init__(self, dragged: Callable[[list[float]], None]) -> None:
        super().__init__(still=f"fmjs-still-{uuid.uuid4().hex}")
        self.parts: list[str] = []

        def received(_: Any, content: Any, *__: Any) -> None:
            dragged(content["start"])

        self.on_msg(received)

    def show(self, parts: list[str]) -> None:
        self.parts, self.svg = parts, "".join(parts)

    def still_html(self, below: str) -> str:
        """Images, since a viewer that does not trust the notebook removes inline SVG."""
        sources = (base64.b64encode(part.encode()).decode() for part in self.parts)
        alt, more = "A still of the explorer", "Its next part"
        images = (
            f'<img src="data:image/svg+xml;base64,{each}" alt="{alt if k == 0 else more}" style="max-width:100%">'
            for k, each in enumerate(sources)
        )
        style = f"<style>{_ERROR} {{ display: none }}</style>"
        return f'<div class="fmjs-still {self.still}">{style}<div>{"".join(images)}</div>{below}</div>'
