"""Read a drawn figure back, as its reader would."""

import itertools

import numpy as np

AWKWARD = [r"$\oops{$ 5% #1 &", "<b>a|b</b> *c*", "_two\nlines `q`", "a very long label " * 4]


def band(ax, k, x):
    """The lower and upper edge of a band, at each of `x`."""
    points = ax.collections[k].get_paths()[0].vertices
    heights = [points[points[:, 0] == at, 1] for at in x]
    return np.array([(h.min(), h.max()) for h in heights]).T


def forest_rows(ax):
    """Each row's label, then the cells to its right."""
    cells = [text for text in ax.texts if text.xycoords == ("axes fraction", "data")]
    return [
        (label.get_text().strip(), *(text.get_text() for text in cells if text.xy[1] == place))
        for label, place in zip(ax.get_yticklabels(), ax.get_yticks(), strict=True)
    ]


def assert_legible(*axes):
    """All the text is on the page, and none of it is on top of other text."""
    figure = axes[0].figure
    figure.draw_without_rendering()
    texts = [t for ax in axes for t in (*ax.texts, ax.xaxis.label, ax.get_legend()) if t]
    texts += [t for ax in axes if not ax.spines["left"].get_visible() for t in ax.get_yticklabels()]
    boxes = [(text, text.get_window_extent().padded(-1)) for text in texts]
    boxes = [(text, box) for text, box in boxes if box.width > 0]
    for text, box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.get_points()), text
    for (first, ours), (second, theirs) in itertools.combinations(boxes, 2):
        assert not ours.overlaps(theirs), (first, second)
