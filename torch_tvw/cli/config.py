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
        name = str(key).lstrip("-").replace("-", "_")
        if name not in actions or name in ("config", "help"):
            raise InputError(f"{path}: {key!r} is not an option of `{parser.prog}`.")
        if value not in (None, []):
            try:
                saved[name] = _parse(parser, actions[name], value)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
    return saved | given


def _read(path: Path) -> dict[Any, Any]:
    """Return the file's values as text, as on a command line: a label `no` or `1.0` stays so."""
    import yaml

    class Loader(yaml.BaseLoader):
        def construct_scalar(self, node: Any) -> Any:
            empty = node.style is None and node.value in ("", "~", "null")
            return None if empty else super().construct_scalar(node)

    try:
        content = yaml.load(path.read_bytes(), Loader)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. --config takes a YAML file.") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict | None):
        raise InputError(f"{path} must hold one `option: value` a line, such as `lam: 1e-4`.")
    return content or {}


def _parse(parser: ArgumentParser, action: Any, value: Any) -> Any:
    values = value if isinstance(value, list) and action.nargs == "+" else [value]
    if not all(isinstance(each, str) for each in values):
        raise InputError(f"{action.dest} takes a plain value, not {value!r}. Put it in quotes.")
    if action.nargs == "+":
        return values
    if action.nargs == 0:
        if value.lower() not in ("true", "yes", "on", "false", "no", "off"):
            raise InputError(f"{action.dest} is true or false, not {value!r}.")
        return value.lower() in ("true", "yes", "on")
    if not action.option_strings:
        return value
    return parser.parse_args([f"{action.option_strings[0]}={value}"])[action.dest]
