"""An experiment's figures."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator, NullFormatter

from .._support.files import file_names
from .drawing import COLORS, add_legend, draw_graph, line_style
from .graphs import sigma
from .methods import Case
from .studies import BOUND, Curve, Results
from .tables import ROUNDING, THEOREMS, decibels, slope

_BANDS = "Lines are means over the trials, and a band holds eight trials in ten."

Picture = tuple[str, str, Figure]
"""A file's name, a caption and the figure."""


def pictures(results: Results) -> Iterator[Picture]:
    """Yield the figures, one at a time."""
    experiment = results.experiment
    names = file_names([case.name for case in experiment.cases])
    draw = {"regression": _draw_errors, "classification": _draw_losses, "rates": _draw_rates}
    for case in experiment.cases:
        figure = Figure((10, 3.1))
        figure.suptitle(case.name, parse_math=False, weight="bold")
        caption = draw[experiment.kind](figure, results, case)
        yield f"case-{names[case.name]}", caption, figure
    if experiment.kind == "rates":
        yield from _across_cases(results)
    for nodes, population in results.populations.items():
        if nodes == _usual_size(results) or experiment.kind != "rates":
            figure = Figure((5, 2.4))
            axes = figure.subplots()
            axes.bar(range(nodes), population.snr_db, color=COLORS[1])
            axes.set(xlabel="node", ylabel="SNR (dB)")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            yield f"snr-{nodes}", f"The signal-to-noise ratios of {nodes} nodes.", figure


def _draw_errors(figure: Figure, results: Results, case: Case) -> str:
    steps, methods = results.experiment.steps, results.experiment.methods
    graph, *panels = figure.subplots(1, 3, width_ratios=[1, 2, 2])
    draw_graph(graph, case.topology)
    for axes, metric in zip(panels, ("nce", "msd"), strict=True):
        lines = []
        for place, method in enumerate(methods):
            style = line_style(place) | {"marker": "o" if len(steps) == 1 else ""}
            curve = results.curves[case.name, method.name, metric]
            lines.append(_draw_curve(axes, steps, curve, style, decibels))
        axes.set(xlabel="step t", ylabel=f"{metric.upper()} (dB)", xlim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    add_legend(figure, lines, [method.name for method in methods])
    return f"NCE and MSD against the step. {_BANDS}"


def _draw_losses(figure: Figure, results: Results, case: Case) -> str:
    steps, methods, lines = results.experiment.steps, results.experiment.methods, []
    graph, whole, close, spread = figure.subplots(1, 4, width_ratios=[1.3, 2, 2, 2])
    draw_graph(graph, case.topology)
    curves = [results.curves[case.name, method.name, "loss"] for method in methods]
    for place, curve in enumerate(curves):
        style = line_style(place) | {"marker": "o"}
        lines.append(_draw_curve(whole, steps, curve, style, _positive))
        _draw_curve(close, steps, curve, style, _positive)
        spread.plot(steps, _positive(curve.variance), **style)
    for axes, label in ((whole, "mean loss"), (close, "close-up"), (spread, "variance")):
        _log_axes(axes, "training length T", label, steps)
    # One method that blows up flattens all the others.
    best = _positive(np.min([curve.mean for curve in curves], axis=0))
    if np.isfinite(best).all():
        close.set(yscale="linear", ylim=(0.97 * best.min(), 1.25 * best.max()))
    add_legend(figure, lines, [method.name for method in methods])
    return f"One node's loss over the whole set, after T steps of each node. {_BANDS}"


def _draw_rates(figure: Figure, results: Results, case: Case) -> str:
    steps, panels = results.experiment.steps, figure.subplots(1, 3)
    for axes, (metric, theorem) in zip(panels, THEOREMS.items(), strict=True):
        curve, bound = (results.curves[case.name, each, metric] for each in ("TVW", BOUND))
        lines = [_draw_curve(axes, steps, curve, line_style(0), _positive)]
        lines += axes.plot(steps, _positive(bound.mean), color="black", linestyle="--")
        _log_axes(axes, "steps T", theorem.symbol, steps)
        fitted = slope(steps, curve.mean)
        axes.set_title(theorem.name + ("" if fitted is None else f": slope {fitted:.2f}"))
    lines += panels[1].plot(steps, results.curves[case.name, "TVW", "msd"].mean, **line_style(1))
    add_legend(figure, lines, ["measured", "bound", "MSD of the averages to w₀"])
    network = f"N = {case.nodes}, σ = {sigma(case.topology):.4f}"
    return f"{network}. Slopes are fitted over the last factor of ten in T. {_BANDS}"


def _across_cases(results: Results) -> Iterator[Picture]:
    """Yield the last step's figures against N, on like graphs, and against σ, at one N."""
    cases, usual = results.experiment.cases, _usual_size(results)
    families = defaultdict(list)
    for case in cases:
        families[f"{case.graph}, radius {case.radius:g}"].append((case.nodes, case))
    by_nodes = {name: points for name, points in families.items() if len(dict(points)) > 1}
    alike = [(1 / (1 - sigma(case.topology)), case) for case in cases if case.nodes == usual]
    by_sigma = {f"N = {usual}": alike} if len(dict(alike)) > 1 else {}
    caption = f"The measurements and the bounds after {results.experiment.steps[-1]:,} steps."
    for name, label, groups in (("nodes", "nodes N", by_nodes), ("sigma", "1/(1 − σ)", by_sigma)):
        if groups:
            yield f"against-{name}", caption, _draw_groups(results, label, groups)


def _draw_groups(results: Results, label: str, groups: dict[str, Any]) -> Figure:
    figure, lines = Figure((10, 3)), {}
    ticks = {x for points in groups.values() for x, _ in points}
    for axes, (metric, theorem) in zip(figure.subplots(1, 3), THEOREMS.items(), strict=True):
        for place, (group, points) in enumerate(groups.items()):
            xs, cases = zip(*sorted(points, key=lambda point: point[0]), strict=True)
            for method, role, dashes in (("TVW", "measured", "o-"), (BOUND, "bound", "--")):
                ys = [results.curves[case.name, method, metric].mean[-1] for case in cases]
                color = COLORS[place % len(COLORS)]
                (lines[f"{group}: {role}"],) = axes.plot(xs, _positive(ys), dashes, color=color)
        _log_axes(axes, label, theorem.symbol, sorted(ticks))
        axes.set_title(theorem.name)
    add_legend(figure, list(lines.values()), list(lines))
    return figure


def _draw_curve(axes: Axes, steps: Any, curve: Curve, style: dict[str, Any], shown: Any) -> Any:
    band = shown(curve.low), shown(curve.high)
    axes.fill_between(steps, *band, color=style["color"], alpha=0.12, linewidth=0)
    return axes.plot(steps, shown(curve.mean), **style)[0]


def _log_axes(axes: Axes, xlabel: str, ylabel: str, xs: Any) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    if not any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set(xlim=(1, 10), ylim=(1, 10), xticks=[], yticks=[])
        axes.text(0.5, 0.5, "zero or overflowed", ha="center", transform=axes.transAxes)
        return
    axes.set(xscale="log", yscale="log")
    axes.xaxis.set_minor_formatter(NullFormatter())
    if len(xs) <= 6:
        axes.set_xticks(xs, [f"{x:,.0f}" if x % 1 == 0 or x > 10 else f"{x:.1f}" for x in xs])
        axes.set_xticks([], minor=True)
    low, high = axes.get_ylim()
    if low > 0.01 and high < min(20 * low, 1e4):  # So narrow a range reads better as 0.8, 0.9, 1.
        axes.yaxis.set_major_formatter(_PlainNumbers())
        axes.yaxis.set_minor_formatter(_PlainNumbers(minor_thresholds=(2, 0.5)))


class _PlainNumbers(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _positive(values: Any) -> Any:
    """Return what a log axis can show, with NaN for the rest."""
    values = np.asarray(values)
    return np.where((values > ROUNDING) & (values < 1e100), values, np.nan)


def _usual_size(results: Results) -> int:
    return Counter(case.nodes for case in results.experiment.cases).most_common(1)[0][0]
