"""Write flags.md from the parsers of the `tvw` command. `make flags` runs this."""

from argparse import Action
from pathlib import Path

from torch_tvw.cli import COMMANDS, command_parser

PAGE = Path(__file__).with_name("flags.md")
INTRODUCTION = """\
<!-- `make flags` writes this page from the help texts in torch_tvw/cli. Edit those. -->
# Flags

These are the options that `tvw COMMAND --help` lists. A default stands in brackets.
[Train from a file](command.md) shows them at work."""


def row(action: Action) -> str:
    """Return an option's line in a table."""
    value = "" if action.nargs == 0 else f"{action.metavar}{'…' * (action.nargs == '+')}"
    usage = " ".join([*action.option_strings, value]).strip()
    cells = (cell.replace("|", r"\|") for cell in (f"`{usage}`", action.help or ""))
    return f"| {' | '.join(cells)} |"


def page() -> str:
    """Return the page. A group of options that several commands share is listed once."""
    parts, first_listed = [INTRODUCTION], dict[str, str]()
    for name in COMMANDS:
        parser = command_parser(name)
        parts += [f"## `{parser.prog}`", parser.description]
        groups: dict[str, list[str]] = {}
        for action, _, section in parser.options.values():
            groups.setdefault(section or "argument", []).append(row(action))
        for title, rows in groups.items():
            table = "\n".join([f"| {title} | meaning |", "| --- | --- |", *rows])
            if (first := first_listed.setdefault(table, name)) == name:
                parts.append(table)
            else:
                topic = title.partition(" (")[0].lower()
                parts.append(
                    f"It also takes the options for {topic} of [`tvw {first}`](#tvw-{first})."
                )
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
