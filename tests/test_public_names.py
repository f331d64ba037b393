"""A program written against a release keeps working: today's interface accepts each release's.

New names, flags and optional arguments need no change here. test_manual.py has them documented.
"""

import hashlib
import inspect
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests import interface

ROOT = Path(__file__).parents[1]
# Each release's commit, and the start of its list's SHA-256. Neither ever changes.
RELEASES = {
    "0.1": ("0b6cd116107ee3a110810f947db68f3faf3a5678", "8298d2c51392e7d0"),
    "0.2": ("6d1b8d2878769e2371592115bc6f580836168e53", "4cc458f1879765b5"),
}


def frozen_list(version):
    return (ROOT / f"tests/releases/{version}/interface.txt").read_text(encoding="utf-8")


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_call_and_flag_is_accepted(version):
    released = interface.from_text(frozen_list(version))
    assert interface.broken_promises(released, interface.describe()) == []


@pytest.mark.parametrize("version", RELEASES)
def test_a_frozen_list_has_not_been_edited(version):
    _, checksum = RELEASES[version]
    assert hashlib.sha256(frozen_list(version).encode()).hexdigest()[:16] == checksum


def describe_package_in(_, archive):
    for name in [name for name in sys.modules if name.partition(".")[0] == "torch_tvw"]:
        del sys.modules[name]
    shutil.unpack_archive(archive, archive.parent)
    sys.path.insert(0, str(archive.parent))
    return interface.describe()


@pytest.mark.parametrize("version", RELEASES)
def test_a_frozen_list_is_what_its_commit_gives(version, ranks, tmp_path):
    commit, _ = RELEASES[version]
    archive = tmp_path / "release.zip"
    command = ["git", "-C", ROOT, "archive", "--output", archive, commit, "torch_tvw"]
    if not shutil.which("git") or subprocess.run(command, timeout=60).returncode:
        pytest.skip("this copy of the project lacks the release's commit")
    (described,) = ranks.run(1, describe_package_in, archive, init=None)
    assert interface.to_text(described) == frozen_list(version)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("(a, b=1, *, c, d=f(2))", "(a, b=1, *, c, d=f(2))"),
        ("(a)", "(a, b=1, *, c=None)"),
        ("(a, b)", "(a, b=None)"),
        ("(*, a=1, b=2)", "(*, b=2, new=0, a=1)"),
        ("(a, *, b=1)", "(a, b=1)"),
        ("(a, /)", "(renamed)"),
        ("(a)", "(a, *more, **options)"),
        ("(a, **options)", "(a, *, b=1, **renamed)"),
        ("caught as A Exception", "caught as A B Exception"),
    ],
)
def test_the_checker_accepts_additions(old, new):
    assert interface.broken_promises({"f": old}, {"f": new, "added": "(a)"}) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("(a, b)", "(b, a)"),
        ("(a, b)", "(a)"),
        ("(a)", "(renamed)"),
        ("(a)", "(a, /)"),
        ("(a, b=1)", "(a, new=0, b=1)"),
        ("(a, b=1)", "(a, *, b=1)"),
        ("(a=1)", "(a=2)"),
        ("(a=1)", "(a=True)"),
        ("(a=None)", "(a)"),
        ("(*, a=1)", "(*, a='1')"),
        ("(*, a=1)", "(**options)"),
        ("(a)", "(a, b)"),
        ("(a)", "(a, *, b)"),
        ("(a, **options)", "(a)"),
        ("(a, *more)", "(a, b=1, *more)"),
        ("(a)", "exists"),
        ("exists", "()"),
        ("caught as A ValueError Exception", "caught as A Exception"),
        ("takes 1, default 4", "takes 1, default 8"),
        ("switch", "takes ?, default None"),
    ],
)
def test_the_checker_refuses_what_would_break_a_call(old, new):
    assert interface.broken_promises({"f": old}, {"f": new}) == [f"f was `{old}`, and is `{new}`"]


def test_the_checker_refuses_a_removed_name():
    assert interface.broken_promises({"f": "()"}, {}) == ["f was `()`, and is `gone`"]


def test_every_public_name_has_a_docstring():
    undocumented = [
        name
        for name, thing in interface.public_objects()
        if (callable(thing) or hasattr(thing, "__get__")) and not inspect.getdoc(thing)
    ]
    assert undocumented == []
