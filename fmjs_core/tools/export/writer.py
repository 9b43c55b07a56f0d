"""What the exporters to C and to MATLAB share. A writer fills a certificate's templates in its own language.

Beside its own values, a template may use these:

- `name` and `NAME`, with which the public names begin;
- `n`, with which the other names end if several laws share a file;
- `code`, which places further code, and `beneath`, from which it takes the template that it extends;
- the writer's `functions`.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from jinja2 import Environment, FunctionLoader, StrictUndefined

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.formulas import evaluation
from fmjs_core.beyond.formulas.evaluation import Formulas
from fmjs_core.beyond.proof.export.code import Code
from fmjs_core.errors import PlantError

TEMPLATES = Environment(
    loader=FunctionLoader(lambda path: Path(path).read_text("utf-8")),
    undefined=StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)


def checked_code(design: Design, name: str, language: str) -> Code:
    """Of a design that verifies."""
    if not isinstance(design, Design):
        raise PlantError(f"An export needs a design, found {type(design).__name__}.")
    if not (report := design.verify()).ok:
        raise PlantError(f"The design is not exported, since it {report.verdict}.")
    code = design.certificate.exported(language)
    longest = code.values["longest_name"]
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) or len(name) > longest:
        raise PlantError(f"name must be a {language} identifier of up to {longest} characters, found {name!r}.")
    return code


class Output(NamedTuple):
    value: str
    error: str  # of its rounding


class Steps(NamedTuple):
    assignments: list[tuple[str, str]]  # each variable, with its expression
    outputs: list[Output]  # of each formula


class Writer(ABC):
    """Of one file, from the templates with this `ending`."""

    first_index: ClassVar[int]
    state: ClassVar[str]  # an entry of x, with a place for its index

    def __init__(self, ending: str) -> None:
        self._ending = ending

    @abstractmethod
    def numbers(self, array: Any) -> str: ...

    @abstractmethod
    def tables(self, tables: dict[str, Array]) -> str: ...

    @abstractmethod
    def call(self, kind: str, operands: list[str]) -> str:
        """An operation of a formula."""

    def functions(self, name: str, n: str) -> dict[str, Callable[..., Any]]:
        def code(further: Code, name: str = name, n: str = n) -> str:
            return self.text(further, name, n, is_a_whole_file=False)

        return {"code": code, "numbers": self.numbers, "tables": self.tables, "steps": self.steps}

    def text(self, code: Code, name: str, n: str = "", is_a_whole_file: bool = True) -> str:
        paths = (template.with_name(template.name + self._ending) for template in code.templates)
        *beneath, last = (str(path) for path in paths if path.exists())
        place = {"name": name, "NAME": name.upper(), "n": n, "is_a_whole_file": is_a_whole_file, "beneath": beneath}
        return TEMPLATES.get_template(last).render(self.functions(name, n) | place | code.values)

    def steps(self, formulas: Formulas, inputs: int) -> Steps:
        """Code from the parsed steps, with none of the user's own text."""
        lines = []
        rounded: set[int] = set()  # the steps that carry an error
        for k, (kind, operands) in enumerate(formulas.steps):
            if kind == "number":
                lines.append((f"v{k}", repr(operands[0])))
            elif kind == "state":
                lines.append((f"v{k}", self.state.format(operands[0] % inputs + self.first_index)))
            else:
                lines.append((f"v{k}", self.call(kind, [f"v{operand}" for operand in operands])))
                if formulas.singular:
                    lines.append((f"e{k}", self._rounding_error(k, kind, operands, rounded)))
                    rounded.add(k)
        return Steps(lines, [Output(f"v{k}", f"e{k}" if k in rounded else "0.0") for k in formulas.outputs])

    def _rounding_error(self, k: int, kind: str, operands: Any, rounded: set[int]) -> str:
        """That of the step itself, and what each operand's does to it."""
        names = [f"v{operand}" for operand in operands]
        error = f"{evaluation.ROUNDING!r} * {self.call('abs', [f'v{k}'])} + {evaluation.UNDERFLOW!r}"
        for place, operand in enumerate(operands):
            if operand in rounded:
                moved = [*names[:place], f"(v{operand} + e{operand})", *names[place + 1 :]]
                error += f" + size_of({self.call(kind, moved)} - v{k})"
        return error
