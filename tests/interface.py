"""The package's public names, signatures and flags as text, and whether they accept a release's.

To freeze a new release, run this at its commit, and add it to `RELEASES` in test_public_names.py:

    python -m tests.interface > tests/releases/VERSION/interface.txt
"""

import ast
import inspect
from dataclasses import fields
from importlib import import_module
from inspect import Parameter, Signature

MODULES = ("torch_tvw", "torch_tvw.bounds", "torch_tvw.lightning", "torch_tvw.lightning.pytorch")
# Users are given these objects, and never call their classes.
NOT_CALLED = ("load_model()", "torch_tvw.Topology")


def describe():
    """Return a description of each public name and flag of the package that Python imports."""
    names = {name: _describe_object(name, thing) for name, thing in public_objects()}
    return dict(sorted((names | dict(_describe_commands())).items()))


def to_text(interface):
    return "".join(f"{name}: {description}\n" for name, description in interface.items())


def from_text(text):
    return dict(line.split(": ", 1) for line in text.splitlines())


def public_objects():
    """Yield each exported name, and each member that we add to the bases of other libraries."""
    exported = {"load_model()": import_module("torch_tvw.linear.model").Model}
    for module in map(import_module, MODULES):
        exported |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, thing in exported.items():
        yield name, thing
        if inspect.isclass(thing):
            foreign = {each for base in thing.__mro__ if not _is_ours(base) for each in vars(base)}
            ours = {each for base in thing.__mro__ if _is_ours(base) for each in vars(base)}
            for member in sorted(ours - foreign):
                if not member.startswith(("_", "set_")):  # scikit-learn generates set_…_request.
                    yield f"{name}.{member}", getattr(thing, member)


def _is_ours(cls):
    return cls.__module__.startswith("torch_tvw")


def _describe_object(name, thing):
    if not callable(thing) or name in NOT_CALLED:
        return "exists"
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return "caught as " + " ".join(base.__name__ for base in thing.__mro__[:-2])
    parameters = inspect.signature(thing).parameters.values()
    return str(Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"]))


def _describe_commands():
    """Yield each flag, and each command's positional and required arguments as a signature."""
    cli, defaults = import_module("torch_tvw.cli"), _train_defaults()
    for command in cli.COMMANDS:
        positional, required = [], []
        for action in cli.command_parser(command)._actions:  # argparse has no public list.
            if not action.option_strings:
                default = None if action.nargs == "?" else Parameter.empty
                positional += [Parameter(action.dest, Parameter.POSITIONAL_ONLY, default=default)]
            elif action.required:
                required += [Parameter(action.dest, Parameter.KEYWORD_ONLY)]
            default = defaults.get(action.dest) if command == "train" else action.default
            values = f"takes {action.nargs or 1}, default {default!r}"
            for flag in action.option_strings:
                yield f"tvw {command} {flag}", "switch" if action.nargs == 0 else values
        yield f"tvw {command}", str(Signature(positional + required))


def _train_defaults():
    first_release = import_module("torch_tvw").__version__.startswith("0.1.")
    module = "torch_tvw.linear.run.options" if first_release else "torch_tvw.training.options"
    return {each.name: each.default for each in fields(import_module(module).TrainOptions)}


def broken_promises(released, current):
    """Return a line for each name or flag of `released` that `current` does not accept."""
    return [
        f"{name} was `{old}`, and is `{current.get(name, 'gone')}`"
        for name, old in released.items()
        if name not in current or not accepts(old, current[name])
    ]


def accepts(old, new):
    """Return whether every use that fitted the description `old` means the same under `new`."""
    if old.startswith("(") and new.startswith("("):
        return _accepts_calls(_parameters(old), _parameters(new))
    if old.startswith("caught as "):
        return set(old.split()) <= set(new.split())
    return old == new


def _accepts_calls(old, new):
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    old_positional, new_positional = (
        [p for p in each if p.kind < Parameter.VAR_POSITIONAL] for each in (old, new)
    )
    by_keyword = {p.name: p for p in new if p.kind not in (Parameter.POSITIONAL_ONLY, *variadic)}
    if len(new_positional) < len(old_positional):
        return False
    successors = []
    for position, before in enumerate(old):
        if before.kind in variadic:
            if before.kind not in [p.kind for p in new]:
                return False
            # A further positional parameter would take the first of the old *args.
            if before.kind == Parameter.VAR_POSITIONAL and len(new_positional) > position:
                return False
            continue
        if before.kind == Parameter.POSITIONAL_ONLY:
            after = new_positional[position]
        else:
            after = by_keyword.get(before.name)
        if before.kind == Parameter.POSITIONAL_OR_KEYWORD and after is not new_positional[position]:
            return False
        if after is None or before.default not in (Parameter.empty, after.default):
            return False
        successors.append(after)
    added = [p for p in new if p not in successors and p.kind not in variadic]
    return all(p.default is not Parameter.empty for p in added)


def _parameters(signature):
    """Parse a signature. Each default becomes its own source text."""
    tree = ast.parse(f"def function{signature}: pass")
    arguments = tree.body[0].args
    for defaults in (arguments.defaults, arguments.kw_defaults):
        defaults[:] = [each and ast.Constant(ast.unparse(each)) for each in defaults]
    names = {}
    exec(ast.unparse(tree), names)
    return list(inspect.signature(names["function"]).parameters.values())


if __name__ == "__main__":
    print(to_text(describe()), end="")
