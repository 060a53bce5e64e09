"""Every public name has a docstring that covers its arguments and fields, and an example that runs."""

import dataclasses
import doctest
import inspect
import re

import pytest

import torchcert as tc
import torchcert.lightning

from .helpers import ROOT

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (tc, tc.lightning, tc.methods)
    for name in module.__all__
    if name not in ("methods", "METHODS")
}
every_name = pytest.mark.parametrize("name", PUBLIC)


@every_name
@pytest.mark.slow
def test_the_example_runs(name, host):
    if name.endswith("MarkovModel"):
        pytest.importorskip("pyspiel")
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted > 1 and not failed


def described(thing):
    return set(re.findall(r"^ +\**(\w+): ", inspect.cleandoc(thing.__doc__), re.MULTILINE))


def parameters(function):
    return set(inspect.signature(function).parameters) - {"self"}


@every_name
def test_arguments_and_fields_are_described(name):
    thing = PUBLIC[name]
    if dataclasses.is_dataclass(thing):
        wanted = {own for own in thing.__annotations__ if not own.startswith("_")}
    else:
        function = thing if inspect.isfunction(thing) else thing.__init__
        is_ours = getattr(function, "__module__", "").startswith("torchcert")
        wanted = parameters(function) if is_ours else set(getattr(thing, "_fields", ()))
    assert wanted <= described(thing)
    if inspect.isclass(thing) and tc.CertifiedLayer in thing.__mro__[1:]:
        assert parameters(thing.forward) == described(thing.forward)
        assert all(word in thing.__doc__ for word in (".. math::", "max_iter", "on_fail", "Result`"))


def test_the_reference_lists_every_name():
    listed = set(re.findall(r"[\w.]+", (ROOT / "docs" / "api.md").read_text()))
    assert {name.rpartition(".")[2] for name in PUBLIC} <= listed
