"""What is released stays for good. Add lines to public_names.txt; never change or remove one."""

import inspect
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import torch_tvw
from torch_tvw.cli import COMMANDS, command_parser
from torch_tvw.linear.model import Model
from torch_tvw.training.options import TrainOptions

MODULES = ("torch_tvw", "torch_tvw.bounds", "torch_tvw.lightning", "torch_tvw.lightning.pytorch")


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("torch_tvw")


def public_things():
    """Yield each exported name, and each member that we add to the bases of other libraries."""
    exported = {
        f"{name}.{each}": getattr(module, each)
        for name, module in zip(MODULES, map(import_module, MODULES), strict=True)
        for each in module.__all__
    }
    for name, thing in (exported | {"load_model()": Model}).items():
        yield name, thing
        if inspect.isclass(thing):
            foreign = {each for base in thing.__mro__ if not is_ours(base) for each in vars(base)}
            ours = {each for base in thing.__mro__ if is_ours(base) for each in vars(base)}
            for member in sorted(ours - foreign):
                if not member.startswith(("_", "set_")):  # scikit-learn generates set_…_request.
                    yield f"{name}.{member}", getattr(thing, member)


def signature(thing):
    if not callable(thing) or thing in (Model, torch_tvw.Topology):  # Users don't call these two.
        return ""
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return f" < {thing.__base__.__name__}"
    bare = inspect.signature(thing).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in bare if p.name != "self"]))


def flags():
    defaults = {each.name: each.default for each in fields(TrainOptions) if each.name != "data"}
    for command in COMMANDS:
        for action in command_parser(command)._actions:
            default = defaults.get(action.dest) if command == "train" else None
            words = ["tvw", command, *(action.option_strings[-1:] or [action.dest.upper()])]
            words += [f"takes {1 if action.nargs is None else action.nargs}"]
            yield " ".join(words + [f"default {default!r}"] * bool(default))


def test_names_signatures_and_flags_are_the_released_ones():
    found = [name + signature(thing) for name, thing in public_things()] + list(flags())
    assert sorted(found) == Path(__file__).with_name("public_names.txt").read_text().splitlines()


def test_every_public_name_has_a_docstring():
    documented = (t for t in public_things() if callable(t[1]) or hasattr(t[1], "__get__"))
    assert [name for name, thing in documented if not inspect.getdoc(thing)] == []
