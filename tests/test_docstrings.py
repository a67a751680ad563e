"""Whatever is public documents itself. pytest runs the examples where they stand."""

import inspect
import re

import pytest

import fate
import fate.api
import fate.datasets
from fate._boundary import Public
from fate.learners import FunGCN
from fate.report.tables import Printable


def subclasses(cls):
    return {each for child in cls.__subclasses__() for each in (child, *subclasses(child))}


NAMES = {name: getattr(home, name) for home in (fate, fate.datasets) for name in home.__all__}
MEMBERS = {
    f"{cls.__name__}.{name}": getattr(cls, name)
    for cls in {*subclasses(Public), FunGCN} - {Printable}
    for name, member in vars(cls).items()
    if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
}
FUNCTIONS = {name: each for name, each in (NAMES | MEMBERS).items() if inspect.isfunction(each)}


def section(docstring, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", docstring, re.M | re.S)
    return found[1] if found else ""


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_a_function_lists_its_parameters_and_what_it_returns_and_has_an_example(name):
    docstring, signature = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    headings = re.findall(r"^\*{0,2}(\w[\w, ]*?)(?: :.*)?$", section(docstring, "Parameters"), re.M)
    listed = [each for heading in headings for each in heading.split(", ")]
    assert sorted(listed) == sorted(set(signature.parameters) - {"self"})
    assert bool(section(docstring, "Returns")) == (signature.return_annotation is not None)
    assert f"{name.split('.')[-1]}(" in section(docstring, "Examples")


def test_every_class_and_property_says_what_it_holds():
    others = (NAMES | MEMBERS).keys() - FUNCTIONS.keys()
    assert "FateResult.propensity" in others
    assert [name for name in others if not (NAMES | MEMBERS)[name].__doc__] == []
