"""Telling a file's format from its first bytes."""

import re

from ...errors import InputError

_READ = {
    "parquet": rb"PAR1\x15",
    "zip": rb"PK\x03\x04|PK\x05\x06\x00",
    "tar": rb"(?s:.{257})ustar(?:\x00|  \x00)",
}
_UNREAD = {
    "an old Excel workbook (.xls), or one with a password": rb"\xd0\xcf\x11\xe0",
    "an Arrow or Feather file": rb"ARROW1\x00|FEA1[\x00-\x08]",
    "an ORC file": rb"ORC[\x00-\x08\x0b\x0c\x0e-\x1f]|ORC\n[\x00-\x08\x0e-\x1f]",
    "an Avro file": rb"Obj\x01",
    "an HDF5 file": rb"\x89HDF",
    "a SQLite database": rb"SQLite format 3\x00",
    "a single NumPy array (.npy)": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an R data file": rb"RD[XA][23]\n|X\n\x00\x00\x00",
    "an SPSS file": rb"\$FL[23]@",
    "a Stata file": rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an IDX file": rb"\x00\x00[\x08-\x0e][\x01-\x04]\x00",
    "a PDF document": rb"%PDF-\d",
    "an image": rb"\x89PNG|\xff\xd8\xff",
}
_UNOPENED = {
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "LZ4": rb"\x04\x22\x4d\x18",
    "7-Zip": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
}
SAVE_AS = "Save the data as CSV, Parquet, .xlsx, ARFF, LIBSVM or .npz."


def binary_format(start: bytes, source: str) -> str | None:
    """Return parquet, zip or tar, or None for text. Other formats are refused by name."""
    for kind, magic in _READ.items():
        if re.match(magic, start):
            return kind
    for name, magic in _UNREAD.items():
        if re.match(magic, start):
            raise unread(source, name)
    for name, magic in _UNOPENED.items():
        if re.match(magic, start):
            raise InputError(
                f"{source} is packed with {name}, which tvw does not read. "
                "Unpack it, or pack it with gzip, bzip2, xz or zip."
            )
    return None


def unread(source: str, name: str) -> InputError:
    """Return the refusal of a format that has this `name`."""
    return InputError(f"{source} is {name}, which tvw does not read. {SAVE_AS}")
