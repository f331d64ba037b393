"""The lines of the summary that say what was done with each column, and how to overrule it."""

import shlex

import numpy as np

from .column_kinds import Kind, Verdict
from .table import Header

_OVERRULE = {
    Kind.NUMBER: "if codes, say --categorical",
    Kind.CATEGORY: "or say --numeric or --text",
    Kind.COMMON_CATEGORY: "keep all with --categorical, or say --text",
    Kind.TEXT: "or say --categorical or --ignore",
    Kind.IDENTIFIER: "keep with --numeric, --categorical or --text",
    Kind.DATE: "keep with --categorical, or serial numbers with --numeric",
    Kind.EMPTY: "keep with --numeric, --categorical or --text",
    Kind.RAGGED: "pad them to one length; --numeric finds the first that differs",
}


def describe(header: Header, verdicts: dict[int, Verdict], ignored: set[int]) -> list[str]:
    """Return one note for each kind of column."""
    notes = []
    for kind in Kind:
        if group := [p for p, verdict in verdicts.items() if verdict.kind is kind]:
            guessed = kind in _OVERRULE and not all(verdicts[p].given for p in group)
            cure = f" ({_OVERRULE[kind]})" if guessed else ""
            notes.append(f"{kind.value}: {titles(header, group)}{cure}")
    if doubtful := [p for p, verdict in verdicts.items() if verdict.may_be_codes]:
        notes.append(f"some numbers look like codes: try --categorical {_typed(header, doubtful)}")
    if prose := [p for p, verdict in verdicts.items() if verdict.may_be_text]:
        notes.append(f"some text is left out: to learn from it, add --text {_typed(header, prose)}")
    if ignored:
        notes.append(f"left out by --ignore: {titles(header, sorted(ignored))}")
    return notes


def _typed(header: Header, positions: list[int]) -> str:
    return shlex.join(header.names[p] or str(p + 1) for p in positions[:12])


def titles(header: Header, positions: list[int]) -> str:
    """Name each column, with a long run of neighbours as its first and last."""
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    text = ", ".join(
        f"{header.title(run[0])} to {header.title(run[-1])}"
        if len(run) > 3
        else ", ".join(map(header.title, run))
        for run in runs
    )
    named = header.named and any(header.names[position] for position in positions)
    return text if named else f"column{'s' * (len(positions) > 1)} {text}"
