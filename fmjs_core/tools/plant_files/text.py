"""JSON, TOML and YAML as people save them."""

import json
import re
import tomllib
from collections.abc import Iterable
from typing import Any

import yaml

from fmjs_core.errors import PlantError

MAX_DEPTH, MAX_VALUES = 20, 2_000_000
#: The fields of a plant that hold text, even where YAML would see a number, a flag or nothing.
TEXT_FIELDS = ("name", "labels", "memberships", "discretisation", "equations", "inputs", "disturbances", "bounds")
_MAY_BE_EMPTY = ("name", "labels", "discretisation", "units")
_TEXT = "tag:yaml.org,2002:str"


_CURLY = r"[“”„]", "These quotes are curly, as a word processor makes them. Use straight double ones."
_FENCE = r"^```", "The backticks of a pasted block of code must go."
#: What a line that cannot be read may show, outside any double quotes, and what to say then.
_CAUSES = {
    "JSON": [
        _FENCE,
        _CURLY,
        (r"^\s*(//|#)", "JSON allows no comments."),
        (r"(?:^|[\[{,:])\s*'", "JSON needs double quotes around each text."),
    ],
    "TOML": [
        _FENCE,
        _CURLY,
        (r"'[^',]*\w'+(?:\(t\))?\s*=", "The prime of a derivative ends a text in single quotes. Use double quotes."),
        (
            r"(?:^|[{,.\[])\s*(\w*[^\W\x00-\x7f]\w*)\s*[=.\]]",
            'A bare key may have only ASCII letters and digits, so write {0} in double quotes: "{0}".',
        ),
        (r"=\s*\[?\s*(?!true|false|inf|nan)[^\W\d]", "A text, a name or a formula needs double quotes."),
    ],
    "YAML": [_FENCE, (r"=|[<>|*]", "YAML reads signs such as [ | * and ', so put a formula in double quotes.")],
}


class _Loader(yaml.SafeLoader):
    """Safe YAML with the numbers of YAML 1.2: 1e-6 is a number, 010 is ten, and 1:30, dates and keys are text."""

    yaml_implicit_resolvers = {
        first: [(tag, rule) for tag, rule in rules if not tag.endswith((":int", ":float", ":timestamp", ":merge"))]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        _unique((str(key.value) if isinstance(key, yaml.ScalarNode) else id(key), None) for key, _ in node.value)
        if node.flow_style:
            _check_commas([each for pair in node.value for each in pair])
        for key, _ in node.value:
            _keep_as_text(key)
        return super().construct_mapping(node, deep)

    def construct_sequence(self, node: yaml.SequenceNode, deep: bool = False) -> list[Any]:
        if node.flow_style:
            _check_commas(node.value)
        return super().construct_sequence(node, deep)


def _keep_as_text(node: yaml.Node) -> None:
    if isinstance(node, yaml.ScalarNode) and node.value:
        node.tag = _TEXT


def _refuse_blanks(name: str, node: yaml.Node) -> None:
    """YAML reads a forgotten value as null, which would mean no bound."""
    for each in node.value if isinstance(node, yaml.SequenceNode) else [node]:
        if each.tag.endswith(":null") and not each.value:
            raise PlantError(f"Line {each.start_mark.line + 1}: {name} has no value. Give one, or write null for none.")


def _check_commas(entries: list[yaml.Node]) -> None:
    """Between brackets, YAML ends an entry at every comma, even within a function's own brackets."""
    plain = [each for each in entries if isinstance(each, yaml.ScalarNode) and not each.style]
    opened = None
    for each in plain:
        depth = each.value.count("(") - each.value.count(")")
        if opened is not None and depth < 0:
            raise PlantError(
                f"Line {opened.start_mark.line + 1}: YAML splits an entry at the comma after {opened.value[-40:]!r}. "
                "Put the whole entry in double quotes."
            )
        opened = each if depth > 0 else opened


def _yaml(text: str, field: str | None) -> Any:
    """The value of one `field`, or else a mapping of them."""
    loader = _Loader(text)
    if (root := loader.get_single_node()) is None:
        return None
    named = root.value if isinstance(root, yaml.MappingNode) and field is None else []
    for name, node in [(field, root), *((key.value, value) for key, value in named)]:
        if name is not None and name not in _MAY_BE_EMPTY:
            _refuse_blanks(name, node)
        if name in TEXT_FIELDS and not node.tag.endswith(":null"):
            for each in node.value if isinstance(node, yaml.SequenceNode) else [node]:
                _keep_as_text(each)
        elif name == "units" and isinstance(node, yaml.MappingNode):
            for _, unit in node.value:
                _keep_as_text(unit)
        elif name == "target" and isinstance(node, yaml.MappingNode):  # a value may be the name of a parameter
            for each in (value for _, value in node.value if str(value.value).isalpha()):
                _keep_as_text(each)
    return loader.construct_document(root)


def _number(_: yaml.Loader, node: yaml.Node) -> int | float:
    text = node.value.lower().replace(".inf", "inf").replace(".nan", "nan")
    return int(text) if text.lstrip("+-").isdigit() else float(text)


NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\.?inf|\.?nan)$", re.IGNORECASE | re.ASCII)
_Loader.add_implicit_resolver("!number", NUMBER, list("-+.0123456789iInN"))
_Loader.add_constructor("!number", _number)


def number(text: str) -> Any:
    """The number that a text is, or else the text."""
    plain = text.strip().replace("\u2212", "-")
    return parse(plain, "YAML") if NUMBER.match(plain) else text


def parse(text: str, kind: str, field: str | None = None) -> Any:
    """The value of a "JSON", "TOML" or "YAML" document. YAML may be that of one `field`."""
    too_deep = PlantError(f"The {kind} is nested deeper than the limit of {MAX_DEPTH} levels.")
    if re.search(rf"(\[\s*){{{MAX_DEPTH + 1}}}", text):
        raise too_deep
    try:
        if kind == "JSON":
            value = json.loads(text, object_pairs_hook=_unique)
        else:
            value = tomllib.loads(text) if kind == "TOML" else _yaml(text, field)
    except PlantError:
        raise
    except RecursionError:
        raise too_deep from None
    except (ValueError, yaml.YAMLError) as error:
        said = " ".join(str(error).split())
        raise PlantError(f"Not valid {kind}, or truncated: {said[:300]}{_likely_cause(text, kind, said)}") from None
    level, count = [value], 0
    for _ in range(MAX_DEPTH + 1):  # YAML's aliases can make a small file stand for a huge or endless value
        holders = [item.values() if isinstance(item, dict) else item for item in level if isinstance(item, list | dict)]
        count += sum(map(len, holders))
        if count > MAX_VALUES:
            raise PlantError(f"The {kind} holds more than the limit of {MAX_VALUES} values.")
        level = [item for holder in holders for item in holder]
    if level:
        raise too_deep
    return value


def _likely_cause(text: str, kind: str, said: str) -> str:
    """A sentence on the line at which the reader stopped, after a space; or nothing."""
    if kind == "JSON" and re.search(r",\s*[\]}]", re.sub(r'"(?:[^"\\]|\\.)*"', '""', text)):
        return ". JSON allows no comma before a closing bracket."
    lines, numbers = text.split("\n"), re.findall(r"line (\d+)", said)
    line = lines[min(int(numbers[-1]), len(lines)) - 1] if numbers else text.rstrip().rpartition("\n")[2]
    for pattern, cause in _CAUSES[kind]:
        if found := re.search(pattern, re.sub(r'"[^"]*"', '""', line[:1000])):
            return f". {cause.format(*found.groups())}"
    return ""


def to_json(value: Any) -> str:
    """Strict JSON of nested values and arrays; NaN and infinity become null."""
    loose = json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), allow_nan=False)


def _unique(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    result: dict[Any, Any] = {}
    for key, value in pairs:
        if key in result:
            raise PlantError(f"The key {key!r} is given twice.")
        result[key] = value
    return result
