"""An experiment's config file. docs/experiments.md lists the keys.

It is read key by key, so that every complaint can name its line. Values stay text until a key's
parser takes them: `1e-4` is a number, and a label `no` is a word.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from .._support.choices import ALL_TOPOLOGIES, MODES, TOPOLOGIES
from .._support.yaml_files import compose, read_text, switch
from ..data.options import SCALES, ReadOptions, Recipe
from ..errors import InputError, require_count
from ..objective.losses import LOSSES
from ..topology.edge_list import topology_from
from ..topology.graph import MAX_NODES
from .datasets import DataFile, Signal
from .methods import AVERAGES, STEPS, Case, Method

Parse = Callable[[str], Any]
"""Takes a value's text. Its `ValueError` says what the value must be."""

_REQUIRED: Any = object()
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_LONGEST_NAME = 60
VERSION = 1
_COMMON = ("version", "kind", "title", "seed", "trials", "lam", "nodes", "radius", "data", "cases")
_KINDS = {
    "regression": ("steps", "points", "methods"),
    "classification": ("lengths", "loss", "bias", "methods"),
    "rates": ("steps", "points"),
}
_RECIPE = ("target", "positive", "ignore", "scale")
_READING = ("format", "encoding", "delimiter", "decimal")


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

    def take(self, key: str, parse: Parse, default: Any = _REQUIRED) -> Any:
        """Return a key's one value."""
        node = self._find(key, default)
        value = default if node is None else self._parse(key, node, parse)
        if value is not None:
            self.values[key] = value
        return value

    def take_list(self, key: str, parse: Parse, default: Any = _REQUIRED) -> tuple[Any, ...]:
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

    def named_sections(self, key: str, default: Any = _REQUIRED) -> dict[str, "Section"]:
        """Return the mappings under a key, by the names that the user gave them."""
        if self._find(key, default) is None:
            return {}
        outer = self.section(key)
        if not outer._entries and default is _REQUIRED:
            raise self.error(key, f"{key} is empty. Name at least one.")
        for name in outer._entries:
            if not 0 < len(name) <= _LONGEST_NAME or _CONTROLS.search(name):
                raise outer.error(name, f"a name must be 1 to {_LONGEST_NAME} visible characters.")
        return {name: outer.section(name) for name in outer._entries}

    def error(self, key: str, message: str) -> InputError:
        """Return an error at a key's line, or at the section's if the key is absent."""
        return self._error(self._entries[key][0] if key in self._entries else self._node, message)

    def _find(self, key: str, default: Any) -> yaml.Node | None:
        if key in self._entries and not _is_empty(self._entries[key][1]):
            return self._entries[key][1]
        if default is _REQUIRED:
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


_COUNT, _NODES = whole(1, 10**9), whole(1, MAX_NODES)
_POSITIVE, _RADIUS = number(1e-12, 1e12), number(1e-12, 1e12, "auto", "none")


@dataclass(frozen=True)
class Experiment:
    """A config's content. `steps` are where curves are measured, or the training lengths."""

    kind: str
    title: str
    seed: int
    trials: int
    lam: float | str
    steps: tuple[int, ...]
    data: Signal | DataFile
    cases: tuple[Case, ...]
    methods: tuple[Method, ...]
    config: dict[str, Any]  # With every default and full paths, so that it repeats the run.

    def lam_for(self, length: int) -> float:
        """Return λ for a run of `length` steps."""
        return 1 / length if isinstance(self.lam, str) else self.lam


def read_experiment(path: Path, data: str | None = None, trials: int | None = None) -> Experiment:
    """Read a config. `data` and `trials` override it, and its paths start from its own folder."""
    top = Section.of_file(path)
    if top.take("version", _COUNT, VERSION) > VERSION:
        raise top.error("version", "this config is of a later version. Upgrade torch-tvw.")
    kind = top.take("kind", choice(_KINDS))
    top.allow(*_COMMON, *_KINDS[kind])
    title = top.take("title", lambda text: _CONTROLS.sub(" ", text).strip(), path.stem)
    seed, planned = top.take("seed", whole(0, 2**32), 0), top.take("trials", _COUNT, 10)
    trials = top.values["trials"] = planned if trials is None else require_count("--trials", trials)
    lam = top.take("lam", _POSITIVE if kind == "rates" else number(1e-12, 1e12, "1/T"))
    steps = _read_steps(top, kind)
    source: Signal | DataFile
    if kind == "classification":
        source = _read_data_file(top, path.parent, data)
    elif data is None:
        source = _read_signal(top.section("data"))
    else:
        raise InputError(f"{path} is a {kind} experiment, which draws its data. Leave out --data.")

    shared = top.take("nodes", _NODES, None), top.take("radius", _RADIUS, "auto")
    cases = tuple(
        _read_case(name, section, path.parent, *shared, bounded=kind == "rates")
        for name, section in top.named_sections("cases").items()
    )
    methods: tuple[Method, ...] = (Method("TVW"),)
    if kind != "rates":
        shortest = steps[0 if kind == "classification" else -1]
        methods = tuple(
            _read_method(name, section, 1 / shortest if lam == "1/T" else lam)
            for name, section in top.named_sections("methods").items()
        )
    return Experiment(kind, title, seed, trials, lam, steps, source, cases, methods, top.values)


def _read_steps(top: Section, kind: str) -> tuple[int, ...]:
    if kind == "classification":
        if not (lengths := top.take_list("lengths", _COUNT)):
            raise top.error("lengths", "lengths is empty. List some, as in [100, 1000].")
        if any(a >= b for a, b in pairwise(lengths)):
            raise top.error("lengths", "lengths must rise, as in [100, 1000], without separators.")
        return lengths
    steps, points = top.take("steps", _COUNT), top.take("points", whole(1, 10**4), 50)
    if kind == "rates":
        places = np.geomspace(steps, min(10, steps), points)
    else:
        places = np.linspace(steps, 0, points, endpoint=False)
    return tuple(sorted({max(round(place), 1) for place in places.tolist()}))


def _read_signal(data: Section) -> Signal:
    data.allow("features", "noise_variance", "snr_db", "eigenvalues")

    def take_range(key: str, least: float, most: float, default: Any) -> tuple[float, float]:
        ends = data.take_list(key, number(least, most), default)
        if len(ends) not in (1, 2) or ends[0] > ends[-1]:
            raise data.error(key, f"{key} must be [lowest, highest], as in {list(default)}.")
        return ends[0], ends[-1]

    return Signal(
        data.take("features", _COUNT, 5),
        data.take("noise_variance", _POSITIVE, 0.1),
        take_range("snr_db", -100, 100, (-15.0, 10.0)),
        take_range("eigenvalues", 1e-6, 1e6, (0.5, 1.5)),
    )


def _read_data_file(top: Section, folder: Path, given: str | None) -> DataFile:
    losses = [name for name in LOSSES if not LOSSES[name].regression]
    loss = top.take("loss", choice(losses), "squared-hinge")
    bias, data = top.take("bias", switch, False), top.section("data")
    data.allow("file", *_RECIPE, "missing", "layouts", "header", *_READING)
    named = data.take("file", str, None)
    if not (given or named):
        raise top.error("data", "no data is named. Pass --data FILE, or add `file` under `data`.")
    path = given or named
    if not path.startswith("sample:"):
        path = str(((Path() if given else folder) / path).absolute())
    data.values["file"] = path
    recipe = Recipe(
        data.take("target", str, None),
        data.take("positive", str, None),
        data.take_list("ignore", str, ()),
        data.take("scale", choice(SCALES), "auto"),
        loss_given=True,
    )
    reading = {key: data.take(key, str, None) for key in _READING}
    header, missing = data.take("header", switch, None), data.take_list("missing", str, ())
    try:
        options = ReadOptions(**reading, header=header, missing=missing)
    except InputError as error:
        raise top.error("data", str(error).removeprefix("--")) from None

    layouts = {}
    for width, layout in data.named_sections("layouts", None).items():
        if not width.isdecimal():
            raise data.error("layouts", f"a layout's name is its number of columns, not {width!r}.")
        layout.allow("target", "ignore")
        target, ignore = layout.take("target", str, None), layout.take_list("ignore", str, ())
        layouts[int(width)] = replace(recipe, target=target, ignore=ignore)
    return DataFile(path, options, recipe, loss, bias, layouts)


def _read_case(
    name: str, case: Section, folder: Path, nodes: int | None, radius: float | str, *, bounded: bool
) -> Case:
    case.allow("topology", "nodes", "radius")
    graph = case.take("topology", str, name if name in ALL_TOPOLOGIES else "ring")
    nodes, radius = case.take("nodes", _NODES, nodes), case.take("radius", _RADIUS, radius)
    if graph not in ALL_TOPOLOGIES:
        if not (folder / graph).is_file():
            names = ", ".join(TOPOLOGIES)
            raise case.error("topology", f"{graph!r} is no file in {folder}, nor one of {names}.")
        graph = case.values["topology"] = str((folder / graph).absolute())
    elif nodes is None:
        raise case.error("nodes", f"case {name!r} needs `nodes`, here or at the top. Add it.")
    if bounded and (isinstance(radius, str) or radius < 1):
        problem = f"case {name!r} needs a radius of 1 or more, so that the ball holds w*."
        raise case.error("radius", problem)
    try:
        return Case(name, graph, topology_from(graph, nodes), radius)
    except InputError as error:
        raise case.error("topology", str(error)) from None


def _read_method(name: str, method: Section, largest_lam: float) -> Method:
    method.allow("step", "average", "mode")
    # Otherwise a bare `UW:` would run TVW under that name.
    step = method.take("step", number(1e-12, 1e12, *STEPS))
    average = method.take("average", choice(AVERAGES))
    if not isinstance(step, str) and step * largest_lam >= 1:
        raise method.error(
            "step",
            f"a step of {step:g} with λ = {largest_lam:g} would erase the weights each time. "
            f"Keep it below 1/λ = {1 / largest_lam:g}.",
        )
    return Method(name, step, average, method.take("mode", choice(MODES), "diffusion"))
