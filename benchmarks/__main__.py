"""Run the benchmarks, each section in a new process with an empty cache, and write their page."""

import argparse
import importlib
import os
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import families
from benchmarks.findings import markdown
from benchmarks.machine import machine

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
SECTIONS = [module.name for module in pkgutil.iter_modules(families.__path__)]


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
    if sys.argv[1:2] == ["gpu"]:
        from benchmarks.gpu import command

        command.main(sys.argv[2:])
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.epilog = "`python -m benchmarks gpu` sets a GPU against the CPU, and has its own --help."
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
