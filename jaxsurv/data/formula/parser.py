"""Split a survival formula into its outcome, special terms and ordinary covariate terms."""

import functools
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.data.formula.arguments import by_name
from jaxsurv.data.formula.expressions import evaluate, variables
from jaxsurv.data.formula.scanner import NAME, arguments, call, closing, masked, split
from jaxsurv.data.formula.syntax import (
    SHORTHANDS,
    read_expression,
    without_packages,
    without_shorthands,
)
from jaxsurv.data.formula.terms import Term, expand_terms
from jaxsurv.data.formula.values import constants

LONGEST_FORMULA = 20_000

_SURV_KEYWORDS = ("time", "time2", "event", "type", "origin", "censored", "unknown")
_NAMED = re.compile(r"([\w.]+)\s*=(?!=)\s*(.+)")
_STRATA = re.compile(r"(?<![\w.])strata\s*\(")
_SURV_TYPES = ("right", "counting", "mstate", "interval", "interval2")


@dataclass(frozen=True)
class Outcome:
    """The arguments of `Surv`, as expressions and codes.

    Attributes:
        upper: With `type="interval"`, the event lies in (time, upper] and there is no status.
        censored: The status values that mean censored, or None for zero and false.
        unknown: The status values that mean a failure of unknown cause; None stands for missing.
    """

    time: str
    status: str | None = None
    entry: str | None = None
    upper: str | None = None
    censored: tuple[Any, ...] | None = None
    unknown: tuple[Any, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that the outcome reads."""
        parts = (self.entry, self.time, self.upper, self.status)
        return tuple(name for part in parts if part for name in variables(part))


@dataclass(frozen=True)
class RandomTerm:
    """`(effects | a:b)`, where `by` is ("a", "b"). `(1 | a/b)` is two terms: a, and a:b."""

    effects: tuple[Term, ...]
    by: tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `terms` starts with the intercept unless the user removed it.

    A term may cross covariates with `strata(...)`, whose arguments are then among `strata` too.
    """

    text: str
    outcome: Outcome | None
    terms: tuple[Term, ...]
    strata: tuple[str, ...] = ()
    offsets: tuple[str, ...] = ()
    cluster: str | None = None
    random: tuple[RandomTerm, ...] = ()

    @property
    def expressions(self) -> list[str]:
        """Every expression on the right-hand side, but that of `cluster`."""
        terms = [*self.terms, *(term for r in self.random for term in (*r.effects, r.by))]
        return [*(text for term in terms for text in term), *self.strata, *self.offsets]


def parse(
    text: Any,
    columns: Iterable[Any] | None = None,
    *,
    outcome: bool = True,
    reserved: Collection[Any] = (),
) -> Formula:
    """Parse a formula. With `outcome=False` it is a right-hand side, with or without the tilde.

    Args:
        columns: Those of the table. A dot stands for the ones that the formula does not mention,
            and `T` for TRUE if it is not among them.
        reserved: Further columns, for which a dot does not stand.
    """
    if not isinstance(text, str):
        raise DataError(
            'A formula is a string, as in js.cox("Surv(time, status) ~ age", data), '
            f"not {type(text).__name__}."
        )
    if len(text) > LONGEST_FORMULA:
        raise DataError(
            f"The formula has {len(text):,} characters; the limit is {LONGEST_FORMULA:,}."
        )
    text = text.replace("\r", " ").replace("\n", " ").strip()
    free = frozenset(SHORTHANDS.keys() & NAME.findall(masked(text)) if columns is not None else ())
    # pandas is slow to list its names.
    known = tuple(columns) if columns is not None and (free or "." in text) else ()
    others = tuple(name for name in known if name not in reserved)
    return _parse(text, others, free.difference(known, reserved), outcome)


def is_strata(text: str) -> bool:
    """Whether an expression in a term is `strata(...)`."""
    return (call(text) or ("",))[0] == "strata"


@functools.lru_cache(maxsize=256)
def _parse(
    text: str, columns: tuple[str, ...], free: frozenset[str], with_outcome: bool
) -> Formula:
    def spell(expression: str) -> str:
        """A name on its own is a column, even one that the table lacks."""
        return expression if expression in free else without_shorthands(expression, free)

    sides = [side.removeprefix("~").strip() for side in split(without_packages(text), "~")]
    if with_outcome and (len(sides) != 2 or not sides[0]):
        raise DataError(f"A formula looks like 'Surv(time, status) ~ age + sex', not {text!r}.")
    if not with_outcome and len(sides) > 1 and (sides[0] or len(sides) > 2):
        raise DataError(f"{text!r} must be a right-hand side alone, such as '~ age + sex'.")
    if not sides[-1]:
        raise DataError(f"{text!r} has no terms. For a model with no covariates, write '~ 1'.")
    outcome = _outcome(sides[0], spell, free) if with_outcome else None

    ordinary: list[str] = []
    random: list[RandomTerm] = []
    special: dict[str, dict[str, str]] = {"strata": {}, "offset": {}, "cluster": {}}

    def add(name: str, inside: str) -> None:
        for argument in map(spell, arguments(inside)):
            if match := _NAMED.fullmatch(argument):
                raise DataError(f"{name}() does not support the argument {match[1]}=.")
            special[name].setdefault(read_expression(argument).text, argument)

    for piece in split(sides[-1], "+-"):
        body = piece.removeprefix("+").strip()
        name, inside = call(body) or (None, "")
        if name in special:
            add(name, inside)
        elif name == "" and len(split(inside, "|")) > 1:
            random += _random_terms(inside, spell)
        else:
            _refuse_buried_specials(body)
            ordinary.append(piece)
    if len(special["cluster"]) > 1:
        raise DataError("A formula can have only one cluster() term, with one column.")
    if len(set(random)) < len(random):
        raise DataError(f"{text!r} has the same random term twice.")

    algebra = "".join(ordinary).strip().removeprefix("+") or "1"
    for match in _STRATA.finditer(masked(algebra)):
        add("strata", algebra[match.end() : closing(algebra, match.end() - 1)])
    taken = [*(e for found in special.values() for e in found), *(e for r in random for e in r.by)]
    used = {*(outcome.variables if outcome else ()), *(v for e in taken for v in variables(e))}
    dot = [name for name in columns if name not in used] if with_outcome else None
    terms = expand_terms(algebra, dot, spell)
    inner = [e for term in terms for e in term if not is_strata(e)]
    for expression in (*inner, *taken, *(e for r in random for term in r.effects for e in term)):
        if _STRATA.search(masked(expression)):
            raise DataError(
                f"Cannot read {expression!r}: strata() must be a term, or crossed with one."
            )
    return Formula(
        text,
        outcome,
        tuple(term for term in terms if not term or not all(map(is_strata, term))),
        tuple(special["strata"].values()),
        tuple(special["offset"].values()),
        next(iter(special["cluster"].values()), None),
        tuple(random),
    )


def _outcome(text: str, spell: Callable[[str], str], free: frozenset[str]) -> Outcome:
    name, inside = call(text) or (None, "")
    if name != "Surv":
        raise DataError(f"The left side must be Surv(time, status), not {text!r}.")
    matches = [(_NAMED.fullmatch(argument), argument) for argument in arguments(inside)]
    named = by_name("Surv", _SURV_KEYWORDS, (match.groups() for match, _ in matches if match))  # type: ignore[misc]
    # As in R, named arguments take their places first, and the others fill the rest in order.
    loose = (argument for match, argument in matches if not match)
    placed = [named.get(key) or next(loose, None) for key in ("time", "time2", "event")]
    given = [spell(argument) for argument in placed if argument is not None]
    if placed[0] is None or "" in given or next(loose, None) is not None:
        raise DataError(f"Write Surv(time, status) or Surv(start, stop, status), not {text!r}.")
    codes = {
        key: _codes(without_shorthands(named[key], free))
        for key in named.keys() & {"type", "censored", "unknown"}
    }
    kind = codes.get("type", ["right"])[0]
    begun = [known for known in _SURV_TYPES if kind and known.startswith(str(kind))]
    kind = begun[0] if len(begun) == 1 else kind
    check_choice("type", kind, _SURV_TYPES)
    is_interval = kind.startswith("interval")
    if "origin" in named:
        for k in range(len(given) if is_interval else max(len(given) - 1, 1)):
            given[k] = f"({given[k]}) - ({spell(named['origin'])})"
    if is_interval:
        if len(given) != 2 or named.keys() & {"censored", "unknown"}:
            raise DataError("Write interval censoring as Surv(lower, upper, type='interval').")
        return Outcome(given[0], upper=given[1])
    entry = given.pop(0) if len(given) == 3 else None
    return Outcome(
        given[0],
        given[1] if len(given) == 2 else None,
        entry,
        censored=codes.get("censored"),
        unknown=codes.get("unknown", ()),
    )


def _codes(text: str) -> tuple[Any, ...]:
    if variables(text):
        raise DataError(f"In Surv, put quotes around a code that is a word: '{text}'.")
    codes = constants(evaluate(text, {}))
    if not codes:
        raise DataError(f"In Surv, {text!r} gives no code.")
    return tuple(codes)


def _random_terms(inside: str, spell: Callable[[str], str]) -> list[RandomTerm]:
    effects, *rest = split(inside, "|")
    path = split(rest[-1][1:], "/")
    levels = [[spell(name.lstrip("/:").strip()) for name in split(level, ":")] for level in path]
    # (1 | a * b) must not be taken for the groups that the product of two numbers forms.
    is_name = (NAME.fullmatch(masked(n)) or (call(n) or [""])[0] for level in levels for n in level)
    if len(rest) > 1 or not effects.strip() or not all(is_name):
        raise DataError(
            f"The random term ({inside}) is not supported. Write (1 | g), (1 | a/b) or "
            "(1 + x | g); a logical 'or' goes inside I()."
        )
    nested = (
        tuple(name for level in levels[: n + 1] for name in level) for n in range(len(levels))
    )
    return [RandomTerm(expand_terms(effects, spell=spell), by) for by in nested]


def _refuse_buried_specials(piece: str) -> None:
    is_removal = piece.startswith("-") and is_strata(piece[1:].strip())
    is_buried = re.search(r"(?<![\w.])(offset|cluster)\s*\(", masked(piece))
    if is_removal or is_buried or len(split(piece, "|")) > 1:
        raise DataError(
            f"Cannot read {piece!r}: offset(), cluster() and (1 | g) must each be a whole term, "
            "joined to the others by '+', and strata() cannot be taken away."
        )
