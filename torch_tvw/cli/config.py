"""Declaring options, and taking them from a YAML file."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, DefaultHelpFormatter

from ..errors import InputError

_KINDS = {"int": "a whole number", "float": "a number", "bool": "yes or no"}


class Parser(ArgumentParser):
    """A parser whose complaints are `InputError`s in a user's words."""

    def __init__(self, prog: str, description: str) -> None:
        # An abbreviation that works today would break when a later version adds a similar flag.
        super().__init__(
            prog=prog, description=description, allow_abbrev=False, formatter_class=_PlainHelp
        )

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        message = " ".join(message.split()).rstrip(".")
        wrong = re.fullmatch(r"Parser key .(\w+).*<class .(\w+).>\. Got value: (.*)", message)
        if wrong and wrong[2] in _KINDS:
            message = f"--{wrong[1].replace('_', '-')} must be {_KINDS[wrong[2]]}, not {wrong[3]}"
        raise InputError(f"{message}. `{self.prog} --help` lists the options.")


class _PlainHelp(DefaultHelpFormatter):
    def _get_help_string(self, action: argparse.Action) -> str:
        return action.help or ""  # Without "(type: str, default: null)" on every line.


class _Extend(argparse.Action):
    """Makes `--ignore a --ignore b` mean both."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest, None) or ()), *values])


def add_option(group: Any, flag: str, value: str, about: str, **options: Any) -> None:
    """Add an option whose default is None, so that a file's value shows through."""
    kind = {"action": _Extend} if options.get("nargs") == "+" else {"type": str}
    group.add_argument(flag, metavar=value, help=about, **kind | options)


def add_switch(group: Any, flag: str, about: str) -> None:
    """Add an option that takes no value."""
    group.add_argument(flag, action="store_const", const=True, default=None, help=about)


def with_config(parser: ArgumentParser, args: Any) -> dict[str, Any]:
    """Return the options that were given, on the command line or else in the --config file."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    if (path := given.pop("config", None)) is None:
        return given
    actions = {action.dest: action for action in parser._actions}
    saved: dict[str, Any] = {}
    for key, value in _read(Path(path)).items():
        name = key.lstrip("-").replace("-", "_")
        if name not in actions or name in ("config", "help"):
            raise InputError(f"{path}: {key!r} is not an option of `{parser.prog}`.")
        if value not in (None, []):
            try:
                saved[name] = _parse(parser, actions[name], value)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
    return saved | given


def _read(path: Path) -> dict[str, Any]:
    """Return the file's values as on a command line: text, a list of it, or None."""
    from .._support.yaml_files import compose, read_text

    def plain(node: Any, nested: bool = False) -> Any:
        if node.id == "scalar":
            return None if node.style is None and node.value in ("", "~", "null") else node.value
        return (
            [plain(item, True) for item in node.value]
            if node.id == "sequence" and not nested
            else {}
        )

    top: Any = compose(read_text(path, "--config takes a YAML file."), path)
    if top is None or plain(top) is None:
        return {}
    if top.id != "mapping":
        raise InputError(f"{path} must hold one `option: value` a line, such as `lam: 1e-4`.")
    return {str(plain(key)): plain(value) for key, value in top.value}


def _parse(parser: ArgumentParser, action: Any, value: Any) -> Any:
    from .._support.yaml_files import switch

    values = value if isinstance(value, list) and action.nargs == "+" else [value]
    if not all(isinstance(each, str) for each in values):
        raise InputError(f"{action.dest} takes a plain value here. Put it in quotes.")
    if action.nargs == "+":
        return values
    if action.nargs == 0:
        try:
            return switch(value)
        except ValueError as error:
            raise InputError(f"{action.dest} is {error}, not {value!r}.") from None
    if not action.option_strings:
        return value
    return parser.parse_args([f"{action.option_strings[0]}={value}"])[action.dest]
