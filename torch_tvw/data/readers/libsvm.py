"""The reader of LIBSVM files, whose lines are `label index:value index:value ...`."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ..cells import parse_number, quoted
from ..table import Expectation, Places, SparseBlock, SparseRows, Words, narrowed
from . import limits
from .arrow import from_integers, map_ahead, to_numbers, to_words
from .streams import Lines

_IGNORED = re.compile(rb"#[^\n]*|qid:\S*|```\w*")
_AFTER_COLON = re.compile(rb":[ \t]+")
_LINE = re.compile(rb"\s*(?:[^\s:]+(?:\s+|$))?(?:\d+:[^\s:]+(?:\s+|$))*+")
_CURE = "Fix the line, or give --format if the file is not LIBSVM."


def looks_like_libsvm(start: bytes, expected: Expectation) -> bool:
    """Tell whether most of the first lines are a label and `index:value` pairs.

    Labels with no pairs at all count only if sparse rows are `expected`.
    """
    text = b"\n".join(start.split(b"\n", 1000)[:-1])
    text = _IGNORED.sub(b"", _AFTER_COLON.sub(b":", text) if expected.rules > 1 else text)
    lines = [line for line in text.split(b"\n") if line.strip()]
    # "2024-01-31 10:30,5,yes" is a row of a table, though it has the shape of a label and a pair.
    fitting = [row for row in filter(_LINE.fullmatch, lines) if not re.search(rb":\S*[,;|]", row)]
    paired = any(b":" in line for line in fitting)
    bare = expected.sparse and not re.search(rb"[,;|]", text)
    return (paired or bare) and 2 * len(fitting) >= len(lines)


def read_libsvm(text: Iterable[Lines], source: str) -> SparseRows:
    """Return the rows in `text`. The index base and the width are left for the model to settle."""
    return SparseRows(source, filter(None, map_ahead(partial(_parse, source), text)))


def _parse(source: str, lines: Lines) -> SparseBlock | None:
    data = lines.data.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    if any(mark in data for mark in (b"#", b"q", b"`")):
        data = _IGNORED.sub(b"", data)
    try:
        return _parse_tokens(data, source, lines.first)
    except InputError:
        raise
    except ValueError:
        if _AFTER_COLON.search(data):  # Aligned files have blanks there, and liblinear reads them.
            return _parse(source, replace(lines, data=_AFTER_COLON.sub(b":", data)))
        for number, line in enumerate(data.split(b"\n"), lines.first):
            _check_line([token.decode() for token in line.split()], f"{source}, line {number}")
        raise InputError(f"{source}, after line {lines.first}: a pair is broken. {_CURE}") from None


def _parse_tokens(data: bytes, source: str, first_line: int) -> SparseBlock | None:
    """Parse all lines at once. A ValueError says that one is wrong, and not which."""
    chars = np.frombuffer(b"\n" + data, np.uint8)
    inside = (chars > ord(" ")) & (chars != ord(":"))
    edges = np.flatnonzero(inside[1:] != inside[:-1]) + 1
    begins, ends = edges[::2], edges[1::2]
    offsets = np.concatenate([[0], np.cumsum(ends - begins)])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(chars[inside])]
    tokens = pa.Array.from_buffers(pa.large_string(), len(begins), buffers)

    bounds = np.searchsorted(begins, np.flatnonzero(chars == ord("\n")))
    filled = np.flatnonzero(np.diff(bounds))
    heads = bounds[filled]
    is_index = chars[ends] == ord(":")
    is_value = chars[begins - 1] == ord(":")
    pairs = np.flatnonzero(is_index)
    labelled = ~is_index[heads]
    whole_pairs = len(pairs) == data.count(b":") == np.count_nonzero(is_value & ~is_index)
    if not whole_pairs or 2 * len(pairs) + np.count_nonzero(labelled) != len(begins):
        raise ValueError
    if not len(heads):
        return None

    indices = to_numbers(tokens.take(from_integers(pairs)).cast(pa.uint32()))
    values = to_numbers(tokens.take(from_integers(pairs + 1)).cast(pa.float64()))
    if (indices > limits.MAX_FEATURES).any() or not (abs(values) <= limits.MAX_MAGNITUDE).all():
        raise ValueError
    starts = np.append(np.searchsorted(pairs, heads), len(pairs))
    cells = np.repeat(np.arange(len(heads)) << 32, np.diff(starts)) + indices
    if (np.diff(cells) <= 0).any():
        order = np.argsort(cells)
        if not np.diff(cells[order]).all():
            raise ValueError
        indices, values = indices[order], values[order]

    labels = None
    if labelled.any():
        words = to_words(tokens.take(from_integers(heads[labelled])))
        codes = np.full(len(heads), len(words.spellings), np.int32)
        codes[labelled] = words.codes
        labels = Words(codes, [*words.spellings, *[""] * (not labelled.all())])
    places = Places(source, filled + first_line)
    return SparseBlock(places, starts, indices.astype(np.int32), narrowed(values), labels)


def _check_line(tokens: list[str], place: str) -> None:
    seen = set()
    for token in tokens if tokens and ":" in tokens[0] else tokens[1:]:
        index, _, text = token.partition(":")
        value = parse_number(text) if re.fullmatch(r"[-+.\w]*[.\w]", text, re.A) else None
        if not re.fullmatch("[0-9]{1,100}", index) or value is None:
            raise InputError(f"{place}: {quoted(token)} is not a pair such as 3:0.5. {_CURE}")
        if int(index) > limits.MAX_FEATURES:
            raise InputError(
                f"{place}: the index {index} is past the limit of {limits.MAX_FEATURES:,} "
                "features. Number the features from 1 up, or hash them into a smaller range."
            )
        if abs(value) > limits.MAX_MAGNITUDE:
            raise InputError(f"{place}: the value in {quoted(token)} is too large. Fix the pair.")
        if int(index) in seen:
            raise InputError(f"{place}: the index {index} stands twice. Keep one of its values.")
        seen.add(int(index))
