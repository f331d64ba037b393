"""The `tvw` command. It parses and prints, and computes nothing."""

import io
import sys
from collections.abc import Sequence
from importlib import import_module

from .. import __version__
from .._support.signals import handling, stop_now
from ..errors import InputError
from .config import Parser
from .status import attempt

# Each command is a module with `add_arguments(parser)` and `run(args)`, imported when it is named.
COMMANDS = {
    "train": "train a linear model on a data file",
    "predict": "write a model's predictions for a file as CSV",
    "evaluate": "score a model on a labelled file",
    "inspect": "describe a model, and list its largest weights",
    "experiment": "compare the paper's methods, as a config file says",
    "topology": "describe a graph: its degrees, σ and the rounds it needs to mix",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal may not know σ, or a user's text.
        sys.stdout.reconfigure(errors="backslashreplace")
    with handling(stop_now):
        outcome = attempt(lambda: _dispatch(words))
    if outcome.message:
        print(outcome.message, file=sys.stderr)
    return outcome.status


def command_parser(name: str) -> Parser:
    """Return one command's parser."""
    about = COMMANDS[name]
    parser = Parser(f"tvw {name}", f"{about[0].upper()}{about[1:]}.")
    import_module(f"{__name__}.{name}").add_arguments(parser)
    return parser


def _dispatch(words: list[str]) -> None:
    name = words[0] if words else "--help"
    if name in ("-h", "--help", "help"):
        commands = "\n".join(f"  {name:<12}{about}" for name, about in COMMANDS.items())
        print(
            "usage: tvw COMMAND [options]\n\n"
            "Train linear models on a network of nodes that talk only to their neighbours.\n\n"
            f"commands:\n{commands}\n\n"
            "`tvw COMMAND --help` lists a command's options, and `tvw --version` the version.\n"
            "To try it: tvw train sample:breast_cancer"
        )
    elif name == "--version":
        print(f"tvw {__version__}")
    elif name in COMMANDS:
        import_module(f"{__name__}.{name}").run(command_parser(name).parse_args(words[1:]))
    else:
        raise InputError(f"There is no command {name!r}. The commands are {', '.join(COMMANDS)}.")
