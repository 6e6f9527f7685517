"""Formulas and files on which a careless parser takes quadratic time. A benchmark times them."""

_PIECES = ("(", "a:", "a*b/", "-", "!", "`a`", "T ", "T+", "% ", " %a", "1_", "I(a)+", ".+")
_PLACES = ("Surv(t, d) ~ {}a", "Surv(t, d) ~ I({}a)", "Surv({}a) ~ 1")


def long_formulas(length):
    return {
        place.format(f"{piece}..."): place.format(piece * (length // len(piece)))
        for piece in (*_PIECES, "strata(a):")
        for place in _PLACES
    }


def extreme_files(size):
    return {
        "quotes": b'"' * size,
        "padding": b'a,b\n"x" ' + b" " * size + b"y,1\n",
        "digits": b"a;b\n" + b"1" * size + b"x;1,5\n",
        "blank lines": b"a,b" + b"\n" * size,
        "notes": b"a,b\n1,2\n" * 30 + b"a note\n" * (size // 10),
        "empty names": b"time,age" + b"," * (size // 5) + b"\n" + b"1,2\n" * (size // 5),
        "one accent": b"\xe9" * size,
    }
