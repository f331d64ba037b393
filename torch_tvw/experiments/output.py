"""An experiment's folder: the table of results, TensorBoard's runs, the figures and the report."""

import io
from base64 import b64encode
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import yaml

from .. import __version__
from .._support.events import EventFile
from .._support.files import file_names, require_writable, write_atomically
from .._support.spreadsheets import as_text, csv_writer
from ..errors import InputError
from .drawing import paper_style, render
from .figures import pictures
from .studies import Results
from .tables import ResultTable, tables

_CONFIG = "experiment.yaml"
_OLD_PARTS = (
    "tensorboard/*/events.out.tfevents.*",
    *(f"figures/{name}-*.{end}" for name in ("case", "snr", "against") for end in ("png", "pdf")),
)

_MEANINGS = {
    "regression": "NCE is the mean squared error of all predictions so far, each made before its "
    "sample was learned. MSD is the nodes' mean squared distance from w₀. All methods see the "
    "same samples.",
    "classification": "Each length is trained anew from zero, and all methods see the same rows. "
    "A trial scores one node, drawn at random, on the whole set. The loss holds no penalty.",
    "rates": "TVW runs as the paper's Algorithm 1, and each measurement is a mean over the trials. "
    "G bounds the gradient's root mean square anywhere in the ball.",
}


def prepare(folder: Path, config: Path, *, overwrite: bool) -> None:
    """Refuse a folder that can't be written, or whose earlier run would be lost."""
    require_writable(folder)
    patterns = ("results.csv", "report.html", _CONFIG, *_OLD_PARTS)
    found = [path for each in patterns for path in folder.glob(each) if not _same(path, config)]
    if found and not overwrite:
        raise InputError(
            f"{folder} holds an earlier run ({found[0].name}). "
            "Choose another --out, or replace that run with --overwrite."
        )


def write_results(results: Results, folder: Path, config: Path) -> None:
    """Write all files. An earlier run's go only now, and no file of the user's does."""
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / "results.csv", _csv(results))
    (folder / "report.html").unlink(missing_ok=True)
    for old in [path for pattern in _OLD_PARTS for path in folder.glob(pattern)]:
        old.unlink()
        with suppress(OSError):  # Unless it is empty.
            old.parent.rmdir()
    values = results.experiment.config
    settings = yaml.safe_dump(values, sort_keys=False, allow_unicode=True, default_flow_style=None)
    if not _same(folder / _CONFIG, config):
        write_atomically(folder / _CONFIG, settings)
    _write_events(results, folder / "tensorboard")

    (folder / "figures").mkdir(exist_ok=True)
    images = []
    with paper_style():
        for name, caption, figure in pictures(results):
            images.append((caption, render(figure, "png")))
            figure.set_layout_engine("none")  # Finding the layout is half of the work.
            write_atomically(folder / "figures" / f"{name}.png", images[-1][1])
            write_atomically(folder / "figures" / f"{name}.pdf", render(figure, "pdf"))
    write_atomically(folder / "report.html", report(results, images, settings))


def _csv(results: Results) -> str:
    text = io.StringIO()
    text.write("case,method,step,metric,mean,variance\n")
    writer = csv_writer(text, (case + method for case, method, _ in results.curves))
    for (case, method, metric), curve in results.curves.items():
        columns = results.experiment.steps, curve.mean.tolist(), curve.variance.tolist()
        for step, mean, variance in zip(*columns, strict=True):
            writer.writerow((as_text(case), as_text(method), step, metric, mean, variance))
    return text.getvalue()


def _write_events(results: Results, folder: Path) -> None:
    """Write a run for each method, so that a chart overlays the methods of one case."""
    cases = file_names([case.name for case in results.experiment.cases])
    runs: dict[str, dict[str, list[float]]] = defaultdict(dict)
    for (case, method, metric), curve in results.curves.items():
        runs[method][f"{cases[case]}/{metric}"] = curve.mean.tolist()
    for method, name in file_names(list(runs)).items():
        events = EventFile(folder / name)
        for place, step in enumerate(results.experiment.steps):
            events.write(step, {tag: values[place] for tag, values in runs[method].items()})


def _same(path: Path, other: Path) -> bool:
    return path.resolve() == other.resolve()


def report(results: Results, images: Sequence[tuple[str, bytes]], config: str) -> str:
    """Return one page that needs no other file. `images` are pairs of a caption and a PNG."""
    experiment = results.experiment
    facts = [f"{experiment.trials:,} trial{'s' * (experiment.trials > 1)} of each case"]
    if results.shape:
        facts.append("{:,} rows of {:,} features".format(*results.shape))
    facts += [f"λ = {experiment.lam}", f"seed {experiment.seed}", f"torch-tvw {__version__}"]
    page = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
    return page.substitute(
        title=escape(experiment.title),
        facts=escape(" · ".join(facts)),
        meaning=escape(_MEANINGS[experiment.kind]),
        tables="\n".join(map(_table, tables(results))),
        figures="\n".join(_figure(*image) for image in images),
        config=escape(config),
    )


def _table(table: ResultTable) -> str:
    def cell(row: int, column: int) -> str:
        text = escape(table.rows[row][column])
        if (row, column) in table.best:
            text = f"<strong>{text}</strong>"
        if row and column:
            return f"<td>{text}</td>"
        return f'<th scope="{"row" if row else "col"}">{text}</th>'

    cells = ([cell(i, j) for j in range(len(row))] for i, row in enumerate(table.rows))
    rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in cells)
    return f'<h3>{escape(table.title)}</h3>\n<div class="wide"><table>\n{rows}\n</table></div>'


def _figure(caption: str, png: bytes) -> str:
    source, text = f"data:image/png;base64,{b64encode(png).decode()}", escape(caption)
    return f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>'
