"""Declaring a command's options, and parsing them from the command line and a YAML file."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from ..errors import InputError

if TYPE_CHECKING:
    import yaml

Value = str | float | bool | list[str]
_TYPE_NAMES = {int: "a whole number", float: "a number", bool: "yes or no"}
# A list is extended, as `--ignore a --ignore b` means both.
_SETTINGS = {list: {"nargs": "+", "action": "extend"}, bool: {"nargs": "?", "const": "yes"}}


class Option(NamedTuple):
    """A flag or a positional argument, with its type and the title of its section in the help."""

    action: argparse.Action
    kind: type
    section: str | None


class Parser(argparse.ArgumentParser):
    """A parser that raises `InputError`. An option that is not given is None."""

    def __init__(self, prog: str, description: str) -> None:
        # An abbreviation that works today would break when a later version adds a similar flag.
        super().__init__(prog=prog, description=description, allow_abbrev=False)
        self.options: dict[str, Option] = {}
        self._section: argparse._ArgumentGroup | None = None

    def section(self, title: str) -> None:
        """List the options that follow under this title."""
        self._section = self.add_argument_group(title)

    def option(self, flag: str, value: str, about: str, kind: type = str, **more: Any) -> None:
        """Add an option whose `kind` is str, int, float, bool or list (of one or more words)."""
        self._add(flag, kind, metavar=value, help=about, **_SETTINGS.get(kind, {}), **more)

    def switch(self, flag: str, about: str) -> None:
        """Add an option that takes no value."""
        self._add(flag, bool, help=about, action="store_true", default=None)

    def _add(self, flag: str, kind: type, **settings: Any) -> None:
        action = (self._section or self).add_argument(flag, **settings)
        title = self._section.title if self._section else None
        self.options[action.dest] = Option(action, kind, title)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. `{self.prog} --help` lists the options.")

    def parse(self, words: list[str]) -> argparse.Namespace:
        """Return the options in `words`, and in the file of --config for those that they lack."""
        args = self.parse_args(words)
        given = {k: self._convert(k, value) for k, value in vars(args).items() if value is not None}
        # The positional CONFIG of `tvw experiment` is another kind of file.
        if "config" in given and self.options["config"].action.option_strings:
            given = self._read_config(Path(args.config)) | given
        return argparse.Namespace(**vars(args) | given)

    def _convert(self, name: str, text: Value) -> Value:
        action, kind, _ = self.options[name]
        if kind in (str, list) or not isinstance(text, str):
            return text
        try:
            return _from_text(kind, text)
        except ValueError:
            flag = action.option_strings[0]
            self.error(f"{flag} must be {_TYPE_NAMES[kind]}, not {text or 'empty'}")

    def _read_config(self, path: Path) -> dict[str, Value]:
        from yaml import MappingNode, ScalarNode, SequenceNode

        from .._support.yaml_files import compose, read_text

        top = compose(read_text(path, "--config takes a YAML file."), path)
        if top is None or _is_null(top):
            return {}
        if not isinstance(top, MappingNode):
            raise InputError(f"{path} must hold one `option: value` a line, such as `lam: 1e-4`.")
        nodes = {key.value if isinstance(key, ScalarNode) else "?": node for key, node in top.value}
        saved = {}
        for key, node in nodes.items():
            name = key.lstrip("-").replace("-", "_")
            if name not in self.options or name == "config":
                raise InputError(f"{path}: {key!r} is not an option of `{self.prog}`.")
            if _is_null(node) or (isinstance(node, SequenceNode) and not node.value):
                continue
            is_list = self.options[name].kind is list
            items = node.value if is_list and isinstance(node, SequenceNode) else [node]
            if any(not isinstance(item, ScalarNode) or _is_null(item) for item in items):
                raise InputError(f"{path}: {name} takes a plain value here. Put it in quotes.")
            # Values are text, as on a command line, so that a label `no` or `1.0` stays as typed.
            texts = [item.value for item in items]
            try:
                saved[name] = texts if is_list else self._convert(name, texts[0])
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
        return saved


def _is_null(node: "yaml.Node") -> bool:
    return node.value in ("", "~", "null") and not getattr(node, "style", None)  # Not in quotes.


def _from_text(kind: type, text: str) -> float | bool:
    """Parse a number as Python or YAML spells it, or yes or no. Else raise a `ValueError`."""
    if kind is not bool:
        with suppress(ValueError):
            return kind(text)
    import yaml

    with suppress(yaml.YAMLError, RecursionError):
        value = yaml.safe_load(text.lower())
        if type(value) is kind or (type(value), kind) == (int, float):
            return kind(value)
    raise ValueError(text)
