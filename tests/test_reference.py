"""The site's reference is complete, and docstrings describe the code as it is."""

import ast
import functools
import importlib
import inspect
import pathlib
import re

import pytest

import jopinf

ROOT = pathlib.Path(__file__).parents[1]
MODULES = (jopinf, jopinf.kernels, jopinf.plots, jopinf.problems)
PAGES = "".join(path.read_text("utf-8") for path in sorted(ROOT.glob("docs/reference/*.md")))
MAIN_NAMES = ["fit", "Trajectory", "Term", "ROM.predict", "load", "evaluate", "read", "assimilate"]


def list_reference_names():
    """List the dotted name of each object and member that the reference shows."""
    names = []
    for name, options in re.findall(r"(?m)^::: (\S+)\n((?: .*\n)*)", PAGES):
        members = "".join(re.findall(r"members: \[(.*)\]", options))
        names += [name, *(f"{name}.{member}" for member in re.findall(r"\w+", members))]
    return names


def resolve(name):
    def get_part(owner, part):
        if not hasattr(owner, part):
            return importlib.import_module(f"{owner.__name__}.{part}")
        return getattr(owner, part)

    _, *parts = name.split(".")
    return functools.reduce(get_part, parts, jopinf)


def list_entries(docstring, section):
    """List the names under a heading such as `Args:`."""
    body = "".join(re.findall(rf"(?m)^{section}:\n((?: .*\n?)*)", docstring))
    return re.findall(r"(?m)^    \**(\w+):", body)


def test_every_public_name_is_in_the_index_and_the_reference():
    index, reference = (ROOT / "docs" / "api.md").read_text("utf-8"), list_reference_names()
    for module in MODULES:
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                assert f"`{name}`" in index, name
                assert f"{module.__name__}.{name}" in reference, name


@pytest.mark.parametrize("name", list_reference_names())
def test_a_public_function_documents_its_arguments_and_its_result(name):
    target = resolve(name)
    docstring = inspect.getdoc(target)
    assert docstring
    if inspect.isroutine(target) and not isinstance(target, functools.cached_property):
        signature = inspect.signature(target)
        assert list_entries(docstring, "Args") == [p for p in signature.parameters if p != "self"]
        assert signature.return_annotation is None or "Returns:" in docstring


@pytest.mark.parametrize("name", MAIN_NAMES)
def test_the_main_names_have_an_example(name):
    assert ">>> " in resolve(f"jopinf.{name}").__doc__


def test_no_docstring_lists_an_argument_or_an_attribute_that_is_gone():
    for path in (ROOT / "jopinf").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                docstring = ast.get_docstring(node) or ""
                fields = ("id", "arg", "attr", "name")
                used = {getattr(part, field, None) for part in ast.walk(node) for field in fields}
                listed = {*list_entries(docstring, "Args"), *list_entries(docstring, "Attributes")}
                assert listed <= used, f"{path.name}: {node.name} lists {listed - used}"
