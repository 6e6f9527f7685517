"""Split a survival formula into its outcome, special terms and ordinary covariate terms."""

import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.data.expressions import evaluate, variables
from jaxsurv.data.scanner import NAME, arguments, call, masked, split
from jaxsurv.data.terms import MOST_COLUMNS, Term, expand_terms
from jaxsurv.data.transforms import constants

LONGEST_FORMULA = 20_000

_SURV_KEYWORDS = ("time", "time2", "event", "type", "censored", "unknown")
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
    """A parsed formula. `terms` starts with the intercept unless the user removed it."""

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


def parse(text: Any, columns: Iterable[str] = (), *, outcome: bool = True) -> Formula:
    """Parse a formula, in which `.` stands for those of `columns` that it does not mention.

    With `outcome=False` it is a right-hand side alone, with or without the tilde.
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
    others = tuple(columns) if "." in text else ()  # pandas is slow to list its names.
    return _parse(text.replace("\r", " ").replace("\n", " ").strip(), others, outcome)


@functools.lru_cache(maxsize=256)
def _parse(text: str, columns: tuple[str, ...], with_outcome: bool) -> Formula:
    sides = [side.removeprefix("~").strip() for side in split(text, "~")]
    if with_outcome and (len(sides) != 2 or not sides[0]):
        raise DataError(f"A formula looks like 'Surv(time, status) ~ age + sex', not {text!r}.")
    if not with_outcome and len(sides) > 1 and (sides[0] or len(sides) > 2):
        raise DataError(f"{text!r} must be a right-hand side alone, such as '~ age + sex'.")
    if not sides[-1]:
        raise DataError(f"{text!r} has no terms. For a model with no covariates, write '~ 1'.")
    outcome = _outcome(sides[0]) if with_outcome else None

    ordinary: list[str] = []
    random: list[RandomTerm] = []
    special: dict[str, list[str]] = {"strata": [], "offset": [], "cluster": []}
    for piece in split(sides[-1], "+-"):
        body = piece.removeprefix("+").strip()
        name, inside = call(body) or (None, "")
        if name in special:
            special[name] += arguments(inside)
        elif name == "" and len(split(inside, "|")) > 1:
            random += _random_terms(inside)
        else:
            _refuse_buried_specials(body)
            ordinary.append(piece)
    if len(special["cluster"]) > 1:
        raise DataError("A formula can have only one cluster() term, with one column.")
    if len(set(random)) < len(random):
        raise DataError(f"{text!r} has the same random term twice.")

    taken = [*(e for found in special.values() for e in found), *(e for r in random for e in r.by)]
    used = {*(outcome.variables if outcome else ()), *(v for e in taken for v in variables(e))}
    algebra = "".join(ordinary).strip().removeprefix("+") or "1"
    algebra = _without_dot(algebra, [name for name in columns if name not in used], with_outcome)
    return Formula(
        text,
        outcome,
        expand_terms(algebra),
        tuple(special["strata"]),
        tuple(special["offset"]),
        next(iter(special["cluster"]), None),
        tuple(random),
    )


def _without_dot(text: str, others: list[str], is_main: bool) -> str:
    """Spell out a dot that stands alone as a term."""
    dots = [m.start() for m in re.finditer(r"(?<![\w.])\.(?![\w.])", masked(text))]
    if dots and not is_main:
        raise DataError(f"A dot stands for columns only in the main formula, not in {text!r}.")
    if dots and len(dots) * len(others) > 2 * MOST_COLUMNS:
        raise DataError(f"A dot stands for {len(others):,} columns; the limit is {MOST_COLUMNS:,}.")
    for place in reversed(dots):
        spelled = " + ".join(f"`{name}`" for name in others) or "1"
        text = f"{text[:place]}({spelled}){text[place + 1 :]}"
    return text


def _outcome(text: str) -> Outcome:
    name, inside = call(text) or (None, "")
    if name != "Surv":
        raise DataError(f"The left side must be Surv(time, status), not {text!r}.")
    given: list[str] = []
    named: dict[str, str] = {}
    for argument in arguments(inside):
        if match := re.fullmatch(r"(\w+)\s*=(?!=)\s*(.+)", argument):
            check_choice("Surv's argument", match[1], _SURV_KEYWORDS)
            if match[1] in named:
                raise DataError(f"{text!r} gives {match[1]}= twice.")
            named[match[1]] = match[2]
        else:
            given.append(argument)
    # As in R, named arguments take their places first, and the others fill the rest in order.
    loose = iter(given)
    placed = [named.get(key) or next(loose, None) for key in ("time", "time2", "event")]
    given = [argument for argument in placed if argument is not None]
    if placed[0] is None or "" in given or next(loose, None) is not None:
        raise DataError(f"Write Surv(time, status) or Surv(start, stop, status), not {text!r}.")
    kind = _codes(named.get("type", "'right'"))[0]
    check_choice("type", kind, _SURV_TYPES)
    if kind.startswith("interval"):
        if len(given) != 2 or named.keys() & {"censored", "unknown"}:
            raise DataError("Write interval censoring as Surv(lower, upper, type='interval').")
        return Outcome(given[0], upper=given[1])
    entry = given.pop(0) if len(given) == 3 else None
    return Outcome(
        given[0],
        given[1] if len(given) == 2 else None,
        entry,
        censored=_codes(named["censored"]) if "censored" in named else None,
        unknown=_codes(named["unknown"]) if "unknown" in named else (),
    )


def _codes(text: str) -> tuple[Any, ...]:
    if variables(text):
        raise DataError(f"In Surv, put quotes around a code that is a word: '{text}'.")
    value = evaluate(text, {})
    codes = constants(*value) if isinstance(value, list) else constants(value)
    if not codes:
        raise DataError(f"In Surv, {text!r} gives no code.")
    return tuple(codes)


def _random_terms(inside: str) -> list[RandomTerm]:
    effects, *rest = split(inside, "|")
    path = split(rest[-1][1:], "/")
    levels = [[name.lstrip("/:").strip() for name in split(level, ":")] for level in path]
    # (1 | a * b) must not be taken for the groups that the product of two numbers forms.
    is_name = (NAME.fullmatch(masked(n)) or (call(n) or [""])[0] for level in levels for n in level)
    if len(rest) > 1 or not effects.strip() or not all(is_name):
        raise DataError(
            f"The random term ({inside}) is not supported. Write (1 | g), (1 | a/b) or (1 + x | g)."
        )
    nested = (
        tuple(name for level in levels[: n + 1] for name in level) for n in range(len(levels))
    )
    return [RandomTerm(expand_terms(effects), by) for by in nested]


def _refuse_buried_specials(piece: str) -> None:
    bare = masked(piece)
    if re.search(r"\bfrailty[\w.]*\s*\(", bare):
        raise DataError(f"Write a frailty as a random term, (1 | id), not as {piece!r}.")
    if re.search(r"\b(strata|offset|cluster)\s*\(", bare) or len(split(piece, "|")) > 1:
        raise DataError(
            f"Cannot read {piece!r}: strata(), offset(), cluster() and (1 | g) must each be a "
            "whole term, joined to the others by '+'."
        )
