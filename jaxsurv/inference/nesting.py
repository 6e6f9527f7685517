"""Whether one fit's terms are among another's, which a likelihood-ratio test needs."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsurv.fitting.fit import Fit


def parameters_nest(smaller: "Fit", larger: "Fit", but: tuple[Any, ...] = ()) -> bool:
    """Whether `larger` has all the parameters of `smaller`, leaving aside the parts in `but`."""
    own, other = (
        {(a.part, a.term) for a in fit._parameters() if a.part not in but and a.role != "variance"}
        for fit in (smaller, larger)
    )
    # A term is there under another name, as `x` is within `ns(x, 3)`, if its column is spanned.
    if not own <= other and smaller._data is not None and larger._data is not None:
        spanned = smaller._data.spanned_by(larger._data) if not smaller._has_parts else ()
        own = {(part, term) for part, term in own if term not in spanned}
    groups = [
        {(len(t.groups), t.groups.by[-1]) for t in f._coding.random} for f in (smaller, larger)
    ]
    return own <= other and groups[0] <= groups[1]
