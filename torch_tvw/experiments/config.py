"""An experiment's config file. docs/experiments.md lists the keys."""

from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from .._support.choices import ALL_TOPOLOGIES, MODES, TOPOLOGIES
from .._support.yaml_files import switch
from ..data.options import SCALES, ReadOptions, Recipe
from ..errors import InputError, require_count
from ..objective.losses import LOSSES
from ..topology.edge_list import topology_from
from ..topology.graph import MAX_NODES
from .datasets import DataFile, Signal
from .document import CONTROLS, Section, choice, number, whole
from .methods import AVERAGES, STEPS, Case, Method

VERSION = 1
_COMMON = ("version", "kind", "title", "seed", "trials", "lam", "nodes", "radius", "data", "cases")
_KINDS = {
    "regression": ("steps", "points", "methods"),
    "classification": ("lengths", "loss", "bias", "methods"),
    "rates": ("steps", "points"),
}
_READING = ("format", "encoding", "delimiter", "decimal")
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
    title = top.take("title", _title, path.stem)
    seed, planned = top.take("seed", whole(0, 2**32), 0), top.take("trials", _COUNT, 10)
    top.values["trials"] = planned if trials is None else require_count("--trials", trials)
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
    return Experiment(
        kind, title, seed, top.values["trials"], lam, steps, source, cases, methods, top.values
    )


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
    loss = top.take(
        "loss", choice([name for name in LOSSES if not LOSSES[name].regression]), "squared-hinge"
    )
    bias, data = top.take("bias", switch, False), top.section("data")
    data.allow(
        "file", "target", "positive", "ignore", "scale", "missing", "layouts", "header", *_READING
    )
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
        if (folder / graph).is_file():
            graph = case.values["topology"] = str((folder / graph).absolute())
        else:
            names = ", ".join(TOPOLOGIES)
            raise case.error("topology", f"{graph!r} is no file in {folder}, nor one of {names}.")
    elif nodes is None:
        raise case.error("nodes", f"case {name!r} needs `nodes`, here or at the top. Add it.")
    if bounded and (isinstance(radius, str) or radius < 1):
        raise case.error(
            "radius", f"case {name!r} needs a radius of 1 or more, so that the ball holds w*."
        )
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


def _title(text: str) -> str:
    return CONTROLS.sub(" ", text).strip()
