"""The line that says where figures were measured."""

import datetime
import platform
import re
from importlib.metadata import version
from pathlib import Path


def machine():
    import jax

    from jaxsurv.core.batch import cores

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    device = jax.devices()[0]
    return (
        f"*{datetime.date.today()}; {cores()} cores of {processor}"
        f"{'' if device.platform == 'cpu' else f' and {device.device_kind}'}; Python "
        f"{platform.python_version()}, jax {version('jax')}, jaxsurv {version('jaxsurv')}.*"
    )
