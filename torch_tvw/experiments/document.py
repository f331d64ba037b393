"""Reading a YAML file key by key, so that every complaint can name its line.

Values stay text until a key's parser takes them: `1e-4` is a number, and a label `no` is a word.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml

from .._support.yaml_files import compose, read_text
from ..errors import InputError

Parse = Callable[[str], Any]
"""Takes a value's text. Its `ValueError` says what the value must be."""

REQUIRED: Any = object()
CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_LONGEST_NAME = 60


class Section:
    """A mapping in the file. `values` gathers what was taken from it, defaults included."""

    def __init__(self, path: Path, node: yaml.Node, title: str) -> None:
        self.values: dict[str, Any] = {}
        self._path, self._node, self._title = path, node, title
        self._entries: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        if not (isinstance(node, yaml.MappingNode) or _is_empty(node)):
            raise self._error(node, f"{title} must hold one `key: value` a line.")
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a key must be a plain word. Put it in quotes.")
            name = unicodedata.normalize("NFC", key.value.strip())
            if name in self._entries:
                raise self._error(key, f"{name!r} stands twice in {title}. Remove or rename one.")
            self._entries[name] = key, value

    @classmethod
    def of_file(cls, path: Path) -> "Section":
        """Return a file's top mapping."""
        text = read_text(path, "Name an experiment's config. Data goes to --data.")
        # Text that was copied from a web page has no-break spaces, which YAML takes for letters.
        node = compose(text.replace("\xa0", " "), path)
        if node is None:
            raise InputError(f"{path} is empty. Start from a copy of configs/regression.yaml.")
        return cls(path, node, "the config")

    def allow(self, *keys: str) -> None:
        """Refuse any other key."""
        for key in self._entries:
            if key not in keys:
                close = get_close_matches(key.lower(), keys, 1)
                cure = f"Did you mean {close[0]}?" if close else f"It takes {', '.join(keys)}."
                raise self.error(key, f"{self._title} has no key {key!r}. {cure}")

    def take(self, key: str, parse: Parse, default: Any = REQUIRED) -> Any:
        """Return a key's one value."""
        node = self._find(key, default)
        value = default if node is None else self._parse(key, node, parse)
        if value is not None:
            self.values[key] = value
        return value

    def take_list(self, key: str, parse: Parse, default: Any = REQUIRED) -> tuple[Any, ...]:
        """Return a key's values. One alone needs no brackets."""
        node = self._find(key, default)
        values = default
        if node is not None:
            items = node.value if isinstance(node, yaml.SequenceNode) else [node]
            values = [self._parse(key, item, parse) for item in items]
        if values:
            self.values[key] = list(values)
        return tuple(values)

    def section(self, key: str) -> "Section":
        """Return the mapping under a key, which is empty if the key is absent."""
        absent = yaml.MappingNode("", [], self._node.start_mark)
        inner = Section(self._path, self._find(key, None) or absent, f"`{key}`")
        self.values[key] = inner.values
        return inner

    def named_sections(self, key: str, default: Any = REQUIRED) -> dict[str, "Section"]:
        """Return the mappings under a key, by the names that the user gave them."""
        if self._find(key, default) is None:
            return {}
        outer = self.section(key)
        if not outer._entries and default is REQUIRED:
            raise self.error(key, f"{key} is empty. Name at least one.")
        for name in outer._entries:
            if not 0 < len(name) <= _LONGEST_NAME or CONTROLS.search(name):
                raise outer.error(name, f"a name must be 1 to {_LONGEST_NAME} visible characters.")
        return {name: outer.section(name) for name in outer._entries}

    def error(self, key: str, message: str) -> InputError:
        """Return an error at a key's line, or at the section's if the key is absent."""
        return self._error(self._entries[key][0] if key in self._entries else self._node, message)

    def _find(self, key: str, default: Any) -> yaml.Node | None:
        if key in self._entries and not _is_empty(self._entries[key][1]):
            return self._entries[key][1]
        if default is REQUIRED:
            raise self.error(key, f"{self._title} needs a value for `{key}`. Add one.")
        return None

    def _parse(self, key: str, node: yaml.Node, parse: Parse) -> Any:
        if not isinstance(node, yaml.ScalarNode):
            raise self._error(node, f"{key} takes a plain value here, not a list or a mapping.")
        try:
            return parse(node.value)
        except ValueError as error:
            raise self._error(node, f"{key} must be {error}, not {node.value[:60]!r}.") from None

    def _error(self, node: yaml.Node, message: str) -> InputError:
        return InputError(f"{self._path}, line {node.start_mark.line + 1}: {message}")


def whole(least: int, most: int) -> Parse:
    """Return a parser of whole numbers, which may be written as 1e5 or 100_000."""

    def parse(text: str) -> int:
        value = _float(text)
        # 2.000 and 2,000 are two thousand to some, and two to others.
        if not (least <= value <= most and value % 1 == 0) or re.search(r"\.\d{3}$", text):
            raise ValueError(f"a whole number from {least} to {most}, without separators")
        return int(value)

    return parse


def number(least: float, most: float, *words: str) -> Parse:
    """Return a parser of numbers in a range, or of `words`, in which blanks are ignored."""

    def parse(text: str) -> float | str:
        if (word := "".join(text.split())) in words:
            return word
        if not least <= (value := _float(text)) <= most:
            raise ValueError(" or ".join([*words, f"a number from {least:g} to {most:g}"]))
        return value

    return parse


def choice(choices: Collection[str]) -> Parse:
    """Return a parser of some words, in which `_` may stand for `-`."""

    def parse(text: str) -> str:
        if (word := text.strip().lower().replace("_", "-")) not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return word

    return parse


def _float(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return math.nan


def _is_empty(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.tag.endswith(":null")
