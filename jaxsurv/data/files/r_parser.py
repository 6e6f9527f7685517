"""rdata's parser, taught to pass over the objects that it does not know.

A saved workspace often holds fitted models beside the data, and rdata stops at parts of them. The
codes are those of "Serialization Formats" in the manual R Internals.
"""

import bz2
import gzip
import lzma
import re
import warnings
from typing import Any

import numpy as np
from rdata import parser
from rdata.parser._parser import BYTECODE_SPECIAL_SET
from rdata.parser._xdr import ParserXDR

_DECOMPRESS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZ": bz2, b"\xfd7": lzma}
_WEAK_REFERENCE, _RAW, _S4, _NAMESPACE, _NULL = 23, 24, 25, 249, 254
# Each unknown kind, and a known one with the same layout once the bytes of a raw vector are gone.
_STAND_INS = {_WEAK_REFERENCE: _S4, _RAW: _S4, 247: _NAMESPACE, 248: _NAMESPACE}
_STAND_INS |= {250: _NULL, 252: _NULL}
_IN_BYTECODE = {kind.value for kind in BYTECODE_SPECIAL_SET}


def parse(raw: bytes) -> Any:
    """The tree of objects in an .rds or .RData file."""
    raw = _DECOMPRESS[raw[:2]].decompress(raw) if raw[:2] in _DECOMPRESS else raw
    compact = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": _numerals}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of endings, and of objects that are no tables.
        if start := re.match(rb"(RDX[23]\n)?X\n", raw):  # All but the rare ascii=TRUE.
            body = memoryview(raw)[start.end() :]
            return _Parser(body, expand_altrep=True, altrep_constructor_dict=compact).parse_all()
        return parser.parse_data(raw, altrep_constructor_dict=compact)


class _Parser(ParserXDR):
    flags: int | None = None

    def parse_int(self) -> int:
        flags, self.flags = self.flags, None
        return super().parse_int() if flags is None else flags

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> Any:
        if info_int not in _IN_BYTECODE:  # There the caller has read the flags.
            flags = self.parse_int()
            kind = flags & 255
            if kind == _RAW:
                self.parse_string(self.parse_int())
            if kind == _WEAK_REFERENCE:
                reference_list.append(None)
            self.flags = flags - kind + _STAND_INS.get(kind, kind)
        return super().parse_R_object(reference_list, bytecode_rep_list, info_int)


def _numerals(state: Any) -> Any:
    """R keeps `as.character(x)` as the numbers, and rdata would spell their NA as a number."""
    info, strings = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for k in np.flatnonzero(np.isnan(np.ma.filled(state.value[0].value.astype(float), np.nan))):
        strings[k].value = None
    return info, strings
