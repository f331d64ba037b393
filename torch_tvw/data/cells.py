"""What the text of one cell means: nothing, a number, a quantity, a date or a word."""

import json
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

MISSING = frozenset({"", "?", "-", ".", "na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", "\\n"})

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\u200b\ufeff]")
_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "’": "'"})
_COULD_BE_NUMBER = re.compile(r"[-+(]?(?:[\d.,' ]++(?:[-)]|e[-+]?\d+)?|inf|infinity)", re.I)
_PLAIN = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity)", re.I | re.A)
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")
_GROUPED = {
    None: re.compile(r"[-+]?[1-9]\d{0,2}([ '])\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([ ',])(?:\d\d\1)*\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([ '.])\d{3}(?:\1\d{3})*(?:,\d*)?"),
}
_UNIT_BEFORE = re.compile(r"([-+(]?)([A-Z]{0,2}[$€£¥₹₩]|(?:USD|EUR|GBP|CHF) ) ?([-+]?[\d.,' ]+\)?)")
_UNIT_AFTER = re.compile(r"([-+(]?[\d.,' ]*\d\)?) ?((?:[%$€£¥°]|[^\W\d_])(?:[^\W\d_]|/){0,9}[23]?)")

_MONTH_NAMES = """
    january february march april may june july august september october november december
    januar februar märz mrz mai juni juli oktober dezember januari februari maart mei augustus
    janvier février mars avril juin juillet août septembre octobre novembre décembre
    enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre
    gennaio febbraio aprile maggio giugno luglio settembre ottobre dicembre
"""
_MONTHS = sorted({name[:end] for name in _MONTH_NAMES.split() for end in (3, 4, None)})
_MONTH = rf"(?:{'|'.join(_MONTHS)})\.?"
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_DAY = r"[0-3]?\d(?:st|nd|rd|th)?"
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:[a-z]{1,4})? ?(?:[-+][\d:]{2,5})?"
_CALENDAR = (
    rf"{_YEAR}(?:[-/.] ?[01]?\d[-/.] ?{_DAY}\.?|[-/][01]\d|-?w\d\d(?:-\d)?|[- ]?q[1-4])"
    rf"|{_DAY}[-/.] ?{_DAY}[-/.] ?(?:{_YEAR}|\d\d)"
    rf"|(?:[01]?\d/|q[1-4][- ]){_YEAR}"
    rf"|{_DAY}[-/. ]*(?:of |de )?{_MONTH}(?:[-/, ]*(?:de )?(?:{_YEAR}|\d\d))?"
    rf"|{_MONTH}[-/ ]+(?:{_DAY}(?:[-/, ]+(?:{_TIME} )?(?:{_YEAR}|\d\d))?|{_YEAR})"
    rf"|{_YEAR}[-/ ]{_MONTH}(?:[-/ ]{_DAY})?"
    rf"|{_YEAR} ?[年년] ?\d\d? ?[月월](?: ?\d\d? ?[日일])?"
    rf"|{_YEAR}\d{{4}}t\d{{4,6}}z?"
)
# Compiled on first use, which most files never come to.
_DATE = rf"(?:[^\W\d_]{{2,10}}\.?,? )?(?:{_CALENDAR})(?:(?:t|,? |,? at ){_TIME})?|{_TIME}"
_TIMESTAMP = re.compile(
    r"(?:(\d{4}-\d\d-\d\d)[ t])?(\d\d:\d\d:\d\d)(?:(\.\d*[1-9])0*|\.0+)?"
    r"(?:z|\+00:?00|([-+]\d\d):?(\d\d))?"
)


def tidy(text: str) -> str:
    """Return `text` with one spelling for accents, digits and blanks, and without padding."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).translate(_SIGNS)
    return " ".join(text.split())


def is_missing(text: str) -> bool:
    """Tell whether tidy `text` is a common way to write that there is no value."""
    return text.lower() in MISSING


def parse_number(text: str, decimal: str | None = None) -> float | None:
    """Return the number in tidy `text`, or None.

    With no known `decimal` mark a point serves, and 1,234 is not read, as it has two meanings.
    """
    if not _COULD_BE_NUMBER.fullmatch(text):
        return None
    if decimal != "," and _PLAIN.fullmatch(text):
        return float(text)
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2]).strip()
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def is_numeral(text: str) -> bool:
    """Tell whether tidy `text` is a number under either decimal mark."""
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def is_padded(text: str) -> bool:
    """Tell whether tidy `text` is digits with a leading zero, as codes are written."""
    return len(text) > 1 and text[0] == "0" and text.isdecimal()


def split_unit(text: str) -> tuple[str, str]:
    """Split `12 kg`, `5%` or `$3` into its number and its unit. Other text has the unit ''."""
    if match := _UNIT_AFTER.fullmatch(text):
        return match[1], match[2]
    if match := _UNIT_BEFORE.fullmatch(text):
        return match[1] + match[3], match[2].strip()
    return text, ""


def is_date(text: str) -> bool:
    """Tell whether tidy `text` is a date or a time of day."""
    return len(text) < 60 and bool(re.search(r"\d", text) and re.fullmatch(_DATE, text.lower()))


def shape_of(cell: str) -> str | None:
    """Return what a tidy `cell` is written like, or None if it is missing."""
    if is_missing(cell):
        return None
    if is_numeral(cell):
        return "number"
    return "date" if is_date(cell) else "quantity" if is_numeral(split_unit(cell)[0]) else "word"


def spell_number(value: float) -> str:
    """Return the shortest text for `value`, so that 1, +1 and 1.0 are spelled alike."""
    return str(int(value)) if abs(value) < 2**53 and value == int(value) else repr(float(value))


def unwidened(text: str) -> str:
    """Return a float32 without the digits that it gained as a float64, and other text as it is."""
    if len(text) < 14 or "." not in text or not _PLAIN.fullmatch(text):
        return text
    value = float(text)
    with np.errstate(over="ignore"):
        single = np.float32(value)
    widened = float(single) == value and float(f"{value:.12g}") != value
    return spell_number(float(str(single))) if widened else text


def timestamp_key(key: str) -> str:
    """Return one spelling of a time that Arrow, pandas or ISO 8601 wrote, or else the `key`."""
    if not (stamp := _TIMESTAMP.fullmatch(key)):
        return key
    day, time, fraction, hours, minutes = stamp.groups("")
    return f"{day} {time}{fraction}{hours}{minutes}".lstrip().removesuffix(" 00:00:00")


def word_key(text: str, decimal: str | None = None) -> str:
    """Return what all spellings of one category or label share.

    Letter case counts only in codes of a letter or two, where `a` and `A` often differ.
    """
    number = parse_number(text, decimal)
    if number is not None and abs(number) < 2**53:
        return spell_number(number)
    return text.casefold() if len(text) > 2 or text.lower() == "no" else text


def name_key(name: str) -> str:
    """Return what all spellings of one column name share. NumPy writes `# ` before the first."""
    return tidy(name).casefold().removeprefix("# ")


def loose_name_key(name: str) -> str:
    """Return the `name_key` without its spaces and underscores."""
    return re.sub("[ _]", "", name_key(name))


def quoted(text: str) -> str:
    """Return a user's text for a message: in quotes, short, and with no control characters."""
    return json.dumps(text if len(text) <= 60 else text[:57] + "...", ensure_ascii=False)


def listed(texts: Iterable[str], limit: int = 8) -> str:
    """Return the first few of `texts`, quoted, for a message."""
    texts = list(texts)
    more = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(map(quoted, texts[:limit])) + more
