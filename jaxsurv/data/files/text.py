"""Bytes as text: Unicode, or else the Western Windows code page, with a warning."""

import math
import re
from collections.abc import Sequence

from jaxsurv.core.errors import DataError, DataWarning, listing, warn

# Code pages cannot be told apart on the few words of a table, so only one is a candidate.
_CANDIDATES = ["utf_8", "utf_16", "utf_32", "cp1252"]
_WIDE = ["utf_32", "utf_16_le", "utf_16_be"]
_SAY_ENCODING = "name its encoding, as in encoding='cp1250' or --encoding cp1250."


def as_text(raw: bytes, encoding: str | None) -> str:
    """The text of a whole file."""
    encoding = encoding or _encoding(raw)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"line {line} is not in the encoding {encoding!r}.") from None


def as_words(words: Sequence[bytes], encoding: str | None) -> list[str]:
    """The strings of a binary file. One that was cut in the middle of a letter stays distinct."""
    encoding = encoding or _encoding(b"\n".join({w: None for w in words if not w.isascii()}))
    return [word.decode(encoding, "backslashreplace") for word in words]


def _encoding(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    # The library's scores are made for prose. On tables they reject units such as "µg/m²", and
    # can rank valid UTF-8 second, so neither is left to them.
    matches = from_bytes(
        raw,
        cp_isolation=_WIDE if b"\0" in raw[:2] else _CANDIDATES,
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    match = min(matches, key=lambda m: "utf_8" not in m.could_be_from_charset, default=None)
    if match is not None and match.encoding.startswith("utf"):
        return match.encoding
    if re.search(rb"[\x00-\x08]", raw[:4096]):
        raise DataError("it is not text, and its name does not end as a known format's does.")
    if match is None:
        raise DataError(f"its text is neither Unicode nor cp1252; {_SAY_ENCODING}")
    words = (w for w in re.findall(r"""[^\t\r\n ,;|"]+""", str(match)) if not w.isascii())
    warn(
        "The file is not Unicode, so it was read as cp1252 (Western European), which gives "
        f"{listing((word[:40] for word in dict.fromkeys(words)), 4)}. If that is garbled, "
        f"{_SAY_ENCODING}",
        DataWarning,
    )
    return match.encoding
