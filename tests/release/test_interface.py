"""The release's names, arguments and flags. Later releases may add to them."""

import importlib
import inspect
import json
import pkgutil

import pytest

from nldiff import cli

from . import samples

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def each_entry(name):
    entries = json.loads((samples.DATA / name).read_text())
    return pytest.mark.parametrize(("path", "then"), entries.items(), ids=list(entries))


@each_entry("signatures.json")
def test_every_call_binds_as_it_did(path, then):
    now = samples.parameters(pkgutil.resolve_name(path))
    positional = [p for p in then if p[1] in POSITIONAL]
    assert now[: len(positional)] == positional
    names = {p[0] for p in then}
    defaults = {name: default for name, _, *default in now}
    assert {n: defaults.get(n) for n in names} == {name: default for name, _, *default in then}
    required = {name for name, kind, *default in now if not default and "VAR" not in kind}
    assert required <= names
    package, name = path.split(":")
    assert name.split(".")[0] in importlib.import_module(package).__all__


@each_entry("members.json")
def test_classes_keep_their_members(path, then):
    cls = pkgutil.resolve_name(path)
    now = {name for base in cls.__mro__ for name in [*vars(base), *inspect.get_annotations(base)]}
    assert set(then) <= now


@each_entry("modules.json")
def test_modules_keep_their_public_names(path, then):
    module = importlib.import_module(path)
    for public in then:
        assert getattr(module, public.split(":")[1]) is pkgutil.resolve_name(public)


@each_entry("flags.json")
def test_commands_keep_their_flags(path, then):
    command, flag = path.split(":")
    now = samples.flags(cli._parser())[command][flag]
    assert (now["nargs"], now["default"]) == (then["nargs"], then["default"])
    assert then["required"] or not now["required"]
    assert not now["choices"] or set(then["choices"]) <= set(now["choices"])
