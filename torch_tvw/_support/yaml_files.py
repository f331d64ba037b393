"""Reading YAML as nodes, whose values stay text: a label `no` or `1.0` is what was typed."""

import codecs
from pathlib import Path

import yaml

from ..errors import InputError

_MOST_BYTES = 2**20


def read_text(path: Path, cure: str) -> str:
    """Return a config file's text. `cure` says what to give in place of a wrong file."""
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {cure}") from None
    if len(content) > _MOST_BYTES:
        raise InputError(f"{path} is over 1 MiB, so it is no config. {cure}")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None


def compose(text: str, path: Path) -> yaml.Node | None:
    """Return the top node of the `text` from `path`, or None if it holds nothing."""
    try:
        return yaml.compose(text, yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError) as error:
        problem = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        hint = " Indent with spaces, not tabs." if "'\\t'" in problem else ""
        raise InputError(f"{path} is not valid YAML: {problem}{hint}") from None


def switch(text: str) -> bool:
    """Parse yes or no. The `ValueError` says what the value must be."""
    if text.lower() not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError("true or false")
    return text.lower() in ("true", "yes", "on")
