"""`jaxsurv info`."""

import os
import platform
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
    from jaxsurv.core.cache import CACHE_VARIABLE, Cache, cache_folder

    if folder_of_jax := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return f"{folder_of_jax} (set up for JAX itself, so jaxsurv leaves it alone)"
    if (folder := cache_folder()) is None:
        return f"off ({CACHE_VARIABLE})"
    if (cache := Cache.opened()) is None:
        return f"off ({folder} cannot be made, or other users can write to its programs)"
    before = cache.sizes()
    if clear:
        cache.trim(0)
    kept = cache.sizes()
    cleared = f"; {len(before.keys() - kept.keys()):,} deleted" if clear else ""
    return f"{folder} ({len(kept):,} programs, {sum(kept.values()) / 1e6:,.1f} MB{cleared})"
