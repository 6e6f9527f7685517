"""What several commands print."""

import json
import math
import re
import sys
from pathlib import Path
from typing import Any

from jaxsurv.core.errors import DataError


def as_json(value: Any) -> str:
    """JSON has no NaN or infinity, so they become null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def tell(kind: str, message: Any) -> None:
    """Print a warning or an error. A user's labels in it cannot steer the terminal."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", str(message))
    print(f"{kind}: {text}", file=sys.stderr)


def check_plot(path: Path) -> None:
    """Refuse a name under which no plot can be saved, and draw without a window."""
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("agg")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise DataError(f"--plot needs a name ending in .png, .pdf or .svg, not {path.name!r}.")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
