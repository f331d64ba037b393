"""The report: one page that needs no other file."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from string import Template

from .. import __version__
from .studies import Results
from .tables import ResultTable, tables

_MEANINGS = {
    "regression": "NCE is the mean squared error of all predictions so far, each made before its "
    "sample was learned. MSD is the nodes' mean squared distance from w₀. All methods see the "
    "same samples.",
    "classification": "Each length is trained anew from zero, and all methods see the same rows. "
    "A trial scores one node, drawn at random, on the whole set. The loss holds no penalty.",
    "rates": "TVW runs as the paper's Algorithm 1, and each measurement is a mean over the trials. "
    "G bounds the gradient's root mean square anywhere in the ball.",
}


def report(results: Results, images: Sequence[tuple[str, bytes]], config: str) -> str:
    """Return the page, with `images` as pairs of a caption and a PNG file."""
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

    rows = "\n".join(
        f"<tr>{''.join(cell(row, column) for column in range(len(cells)))}</tr>"
        for row, cells in enumerate(table.rows)
    )
    return f'<h3>{escape(table.title)}</h3>\n<div class="wide"><table>\n{rows}\n</table></div>'


def _figure(caption: str, png: bytes) -> str:
    source, text = f"data:image/png;base64,{b64encode(png).decode()}", escape(caption)
    return f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>'
