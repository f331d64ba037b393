"""The manual's samples run as written. A `text` block is for what needs a cluster or a network."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest
import torch

from docs import generate_flags
from tests.cli.runs import tvw
from tests.interface import public_objects
from tests.manual import PAGES, ROOT, blocks
from torch_tvw import __version__
from torch_tvw.cli import COMMANDS, command_parser

EXAMPLES = [(ROOT / f"examples/{name}.py").read_text() for name in ("proven", "plain_pytorch")]


def run_line(line):
    """Run a line of shell, and return what it printed."""
    program, *words = shlex.split(line, comments=True)
    if program == "make":
        assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
    elif program == "tvw" and words[0] == "experiment":  # These take minutes.
        command_parser("experiment").parse(words[1:])
        assert (ROOT / words[1]).exists()
    elif program == "tvw":
        result = tvw(*words)
        assert result.status == 0, result.err
        return result.out
    else:
        subprocess.run(["bash", "-c", line], check=True, timeout=60)
    return ""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_samples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {}
    for language, code in blocks(page):
        assert language in ("python", "sh", "console", "yaml", "text")
        if language == "python" and code not in EXAMPLES:  # test_examples.py runs those.
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in code.splitlines():
                run_line(line)
        elif language == "console":
            command, _, expected = code.partition("\n")
            assert run_line(command.removeprefix("$ ")).startswith(expected)
        elif language == "yaml":
            Path("sample.yaml").write_text(code)
            assert tvw("experiment", "sample.yaml", "--trials", 2, "--out", "sample").status == 0
    if page.name == "pytorch.md":
        assert torch.allclose(names["model"].weight, torch.tensor([1.0, 0, 0]), atol=0.05)
        assert names["saved"]["hook"]["step"] == 100
    if page.name == "lightning.md":
        assert names["trainer"].world_size == 4


def test_the_readme_shows_its_examples_as_they_are():
    assert all(("python", each) in blocks(ROOT / "README.md") for each in EXAMPLES)


def test_the_readme_installs_this_version():
    assert f"torch_tvw-{__version__}-py3-none-any.whl" in (ROOT / "README.md").read_text()


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_page_of_flags_is_up_to_date():
    assert generate_flags.PAGE.read_text() == generate_flags.page(), "Run `make flags`."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_names_every_public_name():
    """So no name becomes public unawares."""
    page = (ROOT / "docs/api.md").read_text()
    names = {name.rpartition(".")[2].removesuffix("()") for name, _ in public_objects()}
    assert {name for name in names if not re.search(rf"\b{name}\b", page)} == set()


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_in_some_page_beside_the_generated_one(command):
    manual = "".join(page.read_text() for page in PAGES if page != generate_flags.PAGE)
    options = command_parser(command).options.values()
    flags = {"--help", *(flag for each in options for flag in each.action.option_strings)}
    assert {flag for flag in flags if not re.search(rf"{flag}(?![\w-])", manual)} == set()
