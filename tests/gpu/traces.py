"""Read the steps of a traced program."""

from jax.extend.core import jaxprs_in_params


def steps(program, within=()):
    """Every step at any depth, with the names of the steps that enclose it."""
    for step in getattr(program, "jaxpr", program).eqns:
        yield step, within
        for inner in jaxprs_in_params(step.params):
            yield from steps(inner, (*within, step.primitive.name))


def scan_lengths(program):
    return sorted(s.params["length"] for s, _ in steps(program) if s.primitive.name == "scan")


def counted_loops(program):
    """The functions that `fori_loop` repeats a number of times that only the data decide."""
    loops = (step.params for step, _ in steps(program) if step.primitive.name == "while")
    return {
        loop["body_jaxpr"].jaxpr.debug_info.func_name
        for loop in loops
        if _counts(loop["cond_jaxpr"].jaxpr)
    }


def _counts(test):
    """`fori_loop` carries its counter and its bound first, and only compares them."""
    return [(step.primitive.name, list(step.invars)) for step in test.eqns] == [
        ("lt", list(test.invars[:2]))
    ]
