"""`jaxsurv info`."""

import os
import platform
from pathlib import Path
from typing import Annotated

from typer import Option

from jaxsurv import __version__

_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "formulaic")


def info(
    clear_cache: Annotated[
        bool, Option("--clear-cache", help="Delete the compiled programs first.")
    ] = False,
) -> None:
    """Show versions, devices and the cache of compiled programs."""
    from importlib import metadata

    import jax

    from jaxsurv.core.batch import cores

    facts = {"jaxsurv": __version__, "python": platform.python_version()}
    facts |= {name: metadata.version(name) for name in _PACKAGES}
    facts["devices"] = ", ".join(f"{d} ({d.device_kind})" for d in jax.local_devices())
    facts["cores"] = str(cores())
    facts["cache"] = _cache(clear_cache)
    for name, value in facts.items():
        print(f"{name:<10} {value}")


def _cache(clear: bool) -> str:
    from jaxsurv.core.runtime import CACHE_VARIABLE, cache_folder

    if own := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return f"{own} (set up for JAX itself, so jaxsurv leaves it alone)"
    if (folder := cache_folder()) is None:
        return f"off ({CACHE_VARIABLE})"
    programs = folder / "programs"
    deleted = _entries(programs) if clear else []
    # Only JAX's own files go, in case the variable names a folder with other things in it.
    for path in [*deleted, *(programs.glob("*-atime") if clear else ())]:
        path.unlink(missing_ok=True)
    kept = _entries(programs)
    size = sum(path.stat().st_size for path in kept) / 1e6
    cleared = f"; {len(deleted):,} deleted" if clear else ""
    return f"{folder} ({len(kept):,} programs, {size:,.1f} MB{cleared})"


def _entries(programs: Path) -> list[Path]:
    return [path for path in programs.glob("*-cache") if path.is_file()]
