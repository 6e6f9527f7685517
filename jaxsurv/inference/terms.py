"""Users' names for parameters, and linear restrictions written with those names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.errors import DataError, listing, suggestion
from jaxsurv.core.estimate import Label
from jaxsurv.data.coding import Coding
from jaxsurv.data.formula.names import known_name
from jaxsurv.data.formula.scanner import masked

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_EXAMPLE = "as in 'age = 0' or 'a = b, 2*c - d = 1'"


class LinearHypothesis(NamedTuple):
    """`matrix @ values = target`, with a column for each of a fit's values."""

    matrix: np.ndarray
    target: np.ndarray

    def independent(self) -> "LinearHypothesis":
        """Without the rows that follow from earlier ones."""
        size = np.abs(self.matrix).max(axis=1)
        if not size.all():
            raise DataError("A restriction must involve a parameter, but one of these has none.")
        matrix, target = self.matrix / size[:, None], self.target / size
        kept: list[int] = []
        for k in range(len(matrix)):
            if np.linalg.matrix_rank(matrix[[*kept, k]]) > len(kept):
                kept.append(k)
        if not np.allclose(
            matrix @ np.linalg.pinv(matrix[kept]) @ target[kept], target, 1e-9, 1e-12
        ):
            raise DataError("The restrictions contradict each other.")
        return LinearHypothesis(matrix[kept], target[kept])

    def pinned(self) -> dict[int, float]:
        """The values that the restrictions fix on their own, by position."""
        inverse = np.linalg.pinv(self.matrix)
        value = inverse @ self.target
        value[np.abs(value) < 1e-14 * np.abs(self.target).max()] = 0.0
        return {int(k): value[k] for k in np.flatnonzero(np.diag(inverse @ self.matrix) > 1 - 1e-9)}


@dataclass(frozen=True)
class Terms:
    """Where each name points among a fit's values.

    A name is a parameter's term, or a formula's term, which stands for all its columns. Either
    may follow its part and a slash.
    """

    labels: Sequence[Label]
    positions: dict[str, list[int]]

    @classmethod
    def of(cls, labels: Sequence[Label], used: np.ndarray, coding: Coding) -> "Terms":
        """The names of the `used` ones among `labels`."""
        blocks = (coding.x, *coding.parts.values())
        owners = {name: term for b in blocks for name, term in zip(b.names, b.terms, strict=True)}
        positions: dict[str, list[int]] = {}
        for k in map(int, np.flatnonzero(used)):
            label = labels[k]
            for term in dict.fromkeys((label.term, owners.get(label.term, label.term))):
                for name in (term, f"{label.part}/{term}"):
                    positions.setdefault(name, []).append(k)
        return cls(labels, positions)

    def find(self, names: Any) -> list[int]:
        """The positions of a name, a (part, term) tuple, or a list of these."""
        found = []
        for name in [names] if isinstance(names, str | tuple) or not np.iterable(names) else names:
            text = "/".join(map(str, name)) if isinstance(name, tuple) else str(name)
            if (text := known_name(text, self.positions)) not in self.positions:
                raise self._unknown(text)
            found += self.positions[text]
        return list(dict.fromkeys(found))

    def restrictions(self, text: str) -> LinearHypothesis:
        """Read equations separated by commas. A name alone sets all that it stands for to zero."""
        rows: list[np.ndarray] = []
        for equation in _split(self._tokens(text), ","):
            sides = _split(equation, "=")
            if len(equation) == 1 and isinstance(equation[0], list):
                rows += list(np.eye(len(self.labels) + 1)[equation[0]])
                continue
            forms = [self._linear(side, text) for side in sides]
            rows += [forms[0] - other for other in forms[1:]] or forms
        both = np.array(rows)
        return LinearHypothesis(both[:, :-1], -both[:, -1])

    def _tokens(self, text: str) -> list[Any]:
        """Operators as text, numbers as floats, and names as lists of positions."""
        # Terms hold spaces, commas and signs, so the longest known name is taken first.
        known = "|".join(map(re.escape, sorted(self.positions, key=len, reverse=True)))
        pattern = re.compile(rf"`?({known})`?(?![\w.\[(:])")
        tokens: list[Any] = []
        rest = text.strip()
        while rest:
            typed = _first_name(rest)
            if (match := pattern.match(rest)) and match.end() >= len(typed):
                tokens.append(self.positions[match[1]])
            elif typed and (name := known_name(typed, self.positions)) in self.positions:
                tokens.append(self.positions[name])
                rest = rest[len(typed) :].lstrip()
                continue
            elif match := _NUMBER.match(rest):
                tokens.append(float(match[0]))
            elif match := re.match(r"==|[-+*=,]", rest):
                tokens.append(match[0][0])
            else:
                raise self._unknown(typed)
            rest = rest[match.end() :].lstrip()
        return tokens

    def _linear(self, tokens: list[Any], text: str) -> np.ndarray:
        """A sum of multiples of names and constants, as coefficients with the constant last."""
        shape = "".join({list: "n", float: "0"}.get(type(token), token) for token in tokens)
        product = r"(0\*n|n\*0|n|0)"
        if not re.fullmatch(rf"[-+]?{product}([-+]{product})*", shape):
            raise DataError(f"Cannot read {text!r}. Restrictions must be linear, {_EXAMPLE}.")
        form = np.zeros(len(self.labels) + 1)
        for match in re.finditer(rf"[-+]?{product}", shape):
            piece = tokens[match.start() : match.end()]
            factor = next((token for token in piece if isinstance(token, float)), 1.0)
            chosen = next((token for token in piece if isinstance(token, list)), [-1])
            if len(chosen) > 1:
                meanings = (f"{self.labels[k].part}/{self.labels[k].term}" for k in chosen)
                raise DataError(
                    f"A name in {text!r} stands for several parameters. Choose from "
                    f"{listing(meanings)}, or give it alone to test them all against zero."
                )
            form[chosen[0]] += -factor if piece[0] == "-" else factor
        return form

    def _unknown(self, name: str) -> DataError:
        names = [k for k in self.positions if ("/" in k) == ("/" in name)] or self.positions
        return DataError(f"The fit has no parameter {name!r}. {suggestion(name, names)}")


def _first_name(text: str) -> str:
    """`text` up to its first sign or comma outside brackets and quotes."""
    depth = 0
    for position, char in enumerate(masked(text)):
        depth += (char in "([{") - (char in ")]}")
        if depth <= 0 and char in "-+*=,":
            return text[:position].rstrip()
    return text


def _split(tokens: list[Any], separator: str) -> list[list[Any]]:
    pieces: list[list[Any]] = [[]]
    for token in tokens:
        if token == separator:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces
