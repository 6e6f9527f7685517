"""Run the benchmarks, each section in a new process with an empty cache, and write their page."""

import argparse
import datetime
import importlib
import os
import pkgutil
import platform
import re
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks import families
from benchmarks.findings import markdown

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
SECTIONS = [module.name for module in pkgutil.iter_modules(families.__path__)]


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


def measure(name):
    module = importlib.import_module(f"{families.__name__}.{name}")
    return f"## {module.TITLE}\n\n{markdown(list(module.run()))}\n\n{machine()}\n"


def in_new_process(name):
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "section.md")
        environment = os.environ | {"JAXSURV_CACHE": folder, "JAXSURV_COMPILE": "full"}
        command = [sys.executable, "-m", "benchmarks", name, "--into", result]
        subprocess.run(command, env=environment, check=True)
        return result.read_text()


def write(name, text):
    """Replace the section between its two markers, or add it at the end."""
    page, start, end = PAGE.read_text(), f"<!-- {name} -->", f"<!-- end {name} -->"
    before, found, rest = page.partition(start)
    after = rest.partition(end)[2] if found else "\n"
    PAGE.write_text(f"{before}{'' if found else os.linesep}{start}\n{text}{end}{after}")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--print-only", action="store_true", help=f"leave {PAGE.name} as it is")
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    if options.into:
        options.into.write_text(measure(*options.sections))
        return
    for name in options.sections or SECTIONS:
        text = in_new_process(name)
        print(text, flush=True)
        if not options.print_only:
            write(name, text)


if __name__ == "__main__":
    main()
