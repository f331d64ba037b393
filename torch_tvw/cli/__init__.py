"""The `tvw` command. It parses and prints, and computes nothing."""

import io
import sys
from collections.abc import Sequence
from importlib import import_module

from .. import __version__
from .._support.signals import handling, stop_now
from ..errors import InputError
from . import flags
from .parser import Parser
from .status import outcome_of

# Each command's module and its help. The module is imported only when the command runs, and has a
# function of the command's name.
COMMANDS = {
    "train": ("train", "train a linear model on a data file"),
    "predict": ("models", "write a model's predictions for a file as CSV"),
    "evaluate": ("models", "score a model on a labelled file"),
    "inspect": ("models", "describe a model, and list its largest weights"),
    "experiment": ("experiments", "compare the paper's methods, as a config file says"),
    "topology": ("experiments", "describe a graph: its degrees, σ and the rounds it needs to mix"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal may not know σ, or a user's text.
        sys.stdout.reconfigure(errors="backslashreplace")
    with handling(stop_now):
        outcome = outcome_of(lambda: _dispatch(words))
    if outcome.message:
        print(outcome.message, file=sys.stderr)
    return outcome.status


def command_parser(name: str) -> Parser:
    """Return one command's parser."""
    _, about = COMMANDS[name]
    parser = Parser(f"tvw {name}", f"{about[0].upper()}{about[1:]}.")
    getattr(flags, name)(parser)
    return parser


def _dispatch(words: list[str]) -> None:
    name = words[0] if words else "--help"
    if name in ("-h", "--help", "help"):
        commands = "\n".join(f"  {name:<12}{about}" for name, (_, about) in COMMANDS.items())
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
        module, _ = COMMANDS[name]
        args = command_parser(name).parse(words[1:])
        getattr(import_module(f"{__name__}.{module}"), name)(args)
    else:
        raise InputError(f"There is no command {name!r}. The commands are {', '.join(COMMANDS)}.")
