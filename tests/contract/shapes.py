"""Hold the source's jaxtyping shapes to the arrays that it meets, as it runs.

jaxtyping's own hook would refuse NumPy arrays for an `Array`, and records stacked by `vmap`.
"""

import ast
import contextlib
import dataclasses
import functools
import inspect
import sys
from pathlib import Path

import numpy as np

import jaxsurv

PACKAGE = str(Path(jaxsurv.__file__).parent)
KINDS = {"Float": "f", "Int": "iu", "Bool": "b", "Real": "fiu", "Shaped": "fiub"}


@functools.cache
def annotations(filename):
    """For each function, by its first line, and each class, by its name."""
    found = {}
    for node in ast.walk(ast.parse(Path(filename).read_text(encoding="utf-8"))):
        if isinstance(node, ast.FunctionDef):
            arguments = {a.arg: a.annotation for a in node.args.args + node.args.kwonlyargs}
            found[min(n.lineno for n in [node, *node.decorator_list])] = arguments, node.returns
        elif isinstance(node, ast.ClassDef):
            fields = (f for f in node.body if isinstance(f, ast.AnnAssign))
            found[node.name] = {f.target.id: f.annotation for f in fields}
    return found


def has_axes(shape, axes, sizes):
    """Whether `shape` suits `axes`, whose names keep one size throughout `sizes`."""
    shape = list(shape)
    for place, axis in enumerate(axes):
        if axis == "..." or "*" in axis[:2]:
            end = max(len(shape) - (len(axes) - place - 1), place)
            shape[place:end] = [tuple(shape[place:end])]
    return len(shape) == len(axes) and all(
        size == (int(axis) if axis.isdigit() else sizes.setdefault(axis, size))
        for size, axis in zip(shape, axes, strict=True)
        if axis.lstrip("*").isidentifier() or axis.isdigit()
    )


def mismatches(value, annotation, sizes, stacked=0):
    """What is wrong with `value`, after any `stacked` leading axes; -1 if it lacks its first."""
    match annotation:
        case ast.BinOp(left, ast.BitOr(), ast.Constant(None) | ast.Name("float" | "int" | "bool")):
            yield from mismatches(value, left, sizes, stacked)
        case ast.Subscript(ast.Name("tuple"), ast.Tuple(parts)) if isinstance(value, tuple):
            for item, part in zip(value, parts, strict=False):
                yield from mismatches(item, part, sizes, stacked)
        case ast.Subscript(ast.Name(kind), ast.Tuple([_, ast.Constant(axes)])) if kind in KINDS:
            if (
                isinstance(dtype := getattr(value, "dtype", None), np.dtype)
                and not (
                    dtype.kind in KINDS[kind] + "V"  # The tangents of integers are void.
                    and has_axes(value.shape[max(stacked, 0) :], axes.split()[stacked < 0 :], sizes)
                )
            ):
                yield f"{dtype}{list(value.shape)} is no {ast.unparse(annotation)}"


def record_mismatches(value):
    """Of the fields of a named tuple or dataclass, which `vmap` may have stacked or sliced."""
    cls = type(value)
    is_record = dataclasses.is_dataclass(cls) or hasattr(cls, "_fields")
    if not is_record or not cls.__module__.startswith("jaxsurv."):
        return []
    fields = annotations(inspect.getfile(cls)).get(cls.__name__, {})

    def wrong(stacked):
        sizes = {}
        return [
            f"{cls.__name__}.{name}: {text}"
            for name, annotation in fields.items()
            for text in mismatches(getattr(value, name, None), annotation, sizes, stacked)
        ]

    return wrong(0) if all(map(wrong, (0, 1, 2, -1))) else []


@contextlib.contextmanager
def checked_shapes():
    """Yields the set of faults, and that of the functions entered, which fill within the block."""
    faults, entered = set(), set()

    def on_call(frame, *_):
        code = frame.f_code
        if not code.co_filename.startswith(PACKAGE) or code.co_name.startswith("<"):
            return None
        signature = annotations(code.co_filename).get(code.co_firstlineno)
        if signature is None or code.co_flags & inspect.CO_GENERATOR:
            return None
        sizes, where = {}, f"{code.co_filename.removeprefix(PACKAGE)}:{code.co_qualname}"

        def check(name, value, annotation):
            faults.update(f"{where}, {name}: {t}" for t in mismatches(value, annotation, sizes))
            faults.update(record_mismatches(value))

        def on_return(_, event, value):
            if event == "return":
                check("result", value, signature[1])

        entered.add(where)
        for name, annotation in signature[0].items():
            check(name, frame.f_locals.get(name), annotation)
        frame.f_trace_lines = False
        return on_return

    earlier = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield faults, entered
    finally:
        sys.settrace(earlier)
