"""Rules about the source that `lint-imports` cannot state. Nothing of jaxsurv is run."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in sorted((ROOT / "jaxsurv").rglob("*.py"))
}
# Members of NamedTuple and of the standard library that are public despite their underscore.
PUBLIC = {"_asdict", "_fields", "_field_defaults", "_make", "_replace", "_exit", "_getframe"}
OUR_OBJECTS = re.compile(r"estimator|estimate|likelihood|solution|frailties|smaller|larger|^fit$")


def imported(tree):
    """The modules of jaxsurv that are imported anywhere: in functions and for types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                names = (f"{node.module}.{alias.name}", node.module)
                yield from [name for name in names if name in MODULES][:1]


def probes(tree):
    """Calls of `hasattr`, or of `getattr` with a default, on an estimator or what it makes."""
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("hasattr"), [subject, _]) | ast.Call(
                ast.Name("getattr"), [subject, _, _]
            ) if OUR_OBJECTS.search(ast.unparse(subject)):
                yield ast.unparse(node)


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in PUBLIC


def foreign_privates(tree):
    """Private names that are imported, or read from an object though not defined here.

    A subclass may use what it inherits, through `self`, `cls` or `super()`.
    """
    defined = set()
    for node in ast.walk(tree):
        match node:
            case (
                ast.FunctionDef(name)
                | ast.ClassDef(name)
                | ast.Name(name, ast.Store())
                | ast.Attribute(ast.Name("self"), name, ast.Store())
            ):
                defined.add(name)
    for node in ast.walk(tree):
        match node:
            case ast.ImportFrom(module, names) if module.startswith("jaxsurv"):
                yield from (f"{module}.{a.name}" for a in names if is_private(a.name))
            case ast.Attribute(ast.Name("self" | "cls") | ast.Call(ast.Name("super"))):
                pass
            case ast.Attribute(_, name) if is_private(name) and name not in defined:
                yield ast.unparse(node)


def test_no_import_circles():
    graph = {name: set(imported(tree)) - {name} for name, tree in MODULES.items()}
    # The root loads its names on first use. It lists them for type checkers only.
    graph["jaxsurv"] = set()
    order = list(graphlib.TopologicalSorter(graph).static_order())  # Or a CycleError.
    assert order.index("jaxsurv.core.design") < order.index("jaxsurv.families.cox.api")


@pytest.mark.parametrize("offences", [probes, foreign_privates])
def test_no_module_offends(offences):
    found = [f"{name}: {text}" for name, tree in MODULES.items() for text in offences(tree)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("rule", "source", "count"),
    [
        (imported, "def f():\n    from jaxsurv.core import design", 1),
        (imported, "if TYPE_CHECKING:\n    from jaxsurv.core.design import Design", 1),
        (probes, "hasattr(self.estimator, 'refit')", 1),
        (probes, "getattr(estimator, 'law', None)", 1),
        (probes, "hasattr(table, 'columns')", 0),
        (foreign_privates, "from jaxsurv.core.design import _helper", 1),
        (foreign_privates, "fit._record", 1),
        (foreign_privates, "def _mine(): ...\nother._mine, self._inherited, row._replace()", 0),
    ],
)
def test_the_rules_see_what_they_should(rule, source, count):
    assert len(list(rule(ast.parse(source)))) == count
