"""What a user can say about a data file. Cheap to import, as `tvw --help` needs it."""

import codecs
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, require_choice

FORMATS = ("csv", "tsv", "whitespace", "libsvm", "parquet", "npz", "xlsx", "arff")
SCALES = ("auto", "standard", "maxabs", "rows", "none")

AllGather = Callable[[list[Any]], list[Any]]
"""Takes one JSON value for each of this process's shards, and returns those of all nodes."""

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMALS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class ReadOptions:
    """How a file is written. Whatever is None is detected."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.format is not None:
            require_choice("--format", self.format, FORMATS)
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding} is not known. "
                    "Give a name such as utf-8, utf-16, cp1252 or gbk."
                ) from None
        mark = self.separator
        if mark is not None and (len(mark) != 1 or not "\t" <= mark <= "~" or mark in '"\r\n'):
            raise InputError(f"--delimiter must be one character, tab or space, not {mark!r}.")
        if self.decimal_mark not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")

    @property
    def separator(self) -> str | None:
        """The character between cells, if it was given. A space stands for any run of blanks."""
        if self.delimiter is None:
            return {"tsv": "\t", "whitespace": " "}.get(self.format or "")
        return _DELIMITERS.get(self.delimiter, self.delimiter)

    @property
    def decimal_mark(self) -> str | None:
        """The character before a fraction, if it was given."""
        return _DECIMALS.get(self.decimal or "", self.decimal)


@dataclass(frozen=True)
class Recipe:
    """How a training file's columns become features and labels.

    Unless the user chose the loss (`loss_given`), labels that look like amounts are refused.
    A checkpoint needs the same matrix again, so older `column_rules` stay: 1 reads and guesses as
    version 0.1 did, and 2 lets a private shard send a value that only one of its rows has.
    The `loss` says which targets are valid. A `plain` fit, at λ = 0, reads by `plain_fit`'s rules.
    """

    target: str | None = None
    positive: str | None = None
    ignore: tuple[str, ...] = ()
    scale: str = "auto"
    regression: bool = False
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    loss_given: bool = False
    column_rules: int = 3
    weight: str | None = None
    exposure: str | None = None
    loss: str | None = None
    plain: bool = False

    def __post_init__(self) -> None:
        require_choice("--scale", self.scale, SCALES)
        if self.regression and self.positive is not None:
            raise InputError(
                f"--positive names a class, but the {self.loss or 'squared'} loss predicts a "
                "number. Leave --positive out, or choose another --loss."
            )

    @property
    def named_columns(self) -> dict[str, tuple[str, ...]]:
        """The columns that each option names."""
        options = ("ignore", "categorical", "numeric", "text")
        named = {f"--{option}": getattr(self, option) for option in options}
        single = {"--weight": self.weight, "--exposure": self.exposure}
        return named | {option: (name,) for option, name in single.items() if name is not None}


@dataclass(frozen=True)
class Shards:
    """All nodes' files, and how they reach each other. Those of `one_table` need not hide cells."""

    all_gather: AllGather
    count: int
    one_table: bool
    recipe: Recipe

    @property
    def private(self) -> bool:
        """Whether each shard must keep its rows from the others."""
        return self.count > 1 and not self.one_table

    @property
    def hides_lone_values(self) -> bool:
        """Whether a category, label or unit must stand in two of a shard's rows to be sent."""
        return self.private and self.recipe.column_rules > 2
