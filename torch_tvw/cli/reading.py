"""The options that settle how a file is read, which train, predict and evaluate share."""

from dataclasses import fields
from typing import Any

from jsonargparse import ArgumentParser

from ..data.options import FORMATS, ReadOptions
from .config import add_option


def add_read_options(parser: ArgumentParser) -> None:
    """Add the options."""
    group = parser.add_argument_group("Reading files (detected; these settle an ambiguous file)")
    add_option(group, "--format", "NAME", f"one of {', '.join(FORMATS)}")
    add_option(group, "--sheet", "NAME", "of a workbook (the first)")
    add_option(group, "--encoding", "NAME", "of the text, such as utf-8 or cp1252")
    add_option(group, "--delimiter", "CHAR", "between cells, such as ';', tab or space")
    add_option(group, "--decimal", "CHAR", "the decimal mark, '.' or ','")
    add_option(
        group, "--header", "yes|no", "whether the first row names the columns",
        type=bool, nargs="?", const=True,
    )  # fmt: skip
    add_option(group, "--missing", "CODE", "more spellings of a missing value", nargs="+")


def read_options(args: Any) -> ReadOptions:
    """Return what the parsed options say."""
    given: dict[str, Any] = {each.name: args[each.name] for each in fields(ReadOptions)}
    given["missing"] = tuple(given["missing"] or ())
    return ReadOptions(**given)
