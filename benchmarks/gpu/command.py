"""Check every family's GPU answers against the CPU's, then time both.

Compiling takes most of the time, so the first calls are made in several new processes at once, with
an empty cache. The warm calls then have the machine to themselves. Results are written at once.
"""

import argparse
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.findings import duration
from benchmarks.gpu.worker import LATE, Worker
from benchmarks.gpu.works import WORKS
from jaxsurv.core.batch import cores

# On |GPU - CPU| / (1 + |CPU|), for every estimate and standard error.
TOLERANCE = 1e-6

_SIDES = ("gpu", "cpu")
_SHARE_FOR_CHECKS = 0.55


def gap(gpu, cpu):
    """The largest difference. It is infinite if a number is missing on one side only."""
    gpu, cpu = np.array(gpu, float), np.array(cpu, float)
    is_known = np.isfinite(cpu)
    if not is_known.any() or not np.array_equal(np.isfinite(gpu), is_known):
        return np.inf
    return float(np.max(np.abs(gpu[is_known] - cpu[is_known]) / (1 + np.abs(cpu[is_known]))))


def paying_from(ratios):
    """The least measured size from which the GPU is the quicker at all measured, if any."""
    lost = max((size for size, ratio in ratios.items() if ratio <= 1), default=0)
    return min((size for size in ratios if size > lost), default=None)


@dataclass
class Comparison:
    """One run of the command, which appends to `out`."""

    out: Path
    rehearse: bool
    cache: str
    failures: int = 0

    def worker(self, side, deadline):
        environment = {
            "JAXSURV_CACHE": self.cache,
            "JAXSURV_COMPILE": "quick" if self.rehearse else "full",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # Several processes share the GPU.
        }
        on_cpu = {"JAX_PLATFORMS": "cpu"} if self.rehearse or side == "cpu" else {}
        return Worker(side, environment | on_cpu, deadline)

    def once(self, side, deadline, **request):
        with closing(self.worker(side, deadline)) as worker:
            return worker.ask(**request)

    def write(self, text):
        print(text, flush=True)
        with self.out.open("a", encoding="utf-8") as file:
            print(text, file=file)

    def table(self, title, *headings):
        self.write(f"\n### {title}\n\n| Work | Size | {' | '.join(headings)} |")
        self.write("|---" * (2 + len(headings)) + "|")

    def row(self, name, size, *cells):
        self.write(f"| {WORKS[name].title} | {size:,} {WORKS[name].unit} | {' | '.join(cells)} |")

    def is_whole(self, job, replies):
        """Whether both sides have a result. If not, this writes the row that says why."""
        errors = {s: r["error"] for s, r in zip(_SIDES, replies, strict=True) if "error" in r}
        if errors:
            self.failures += self.rehearse or any(text != LATE for text in errors.values())
            self.row(*job, "; ".join(f"{side.upper()}: {text}" for side, text in errors.items()))
        return not errors

    def check(self, jobs, deadline):
        """Yield the jobs whose answers agree."""
        at_once = max(cores() // 2, 1)
        self.table(
            f"Answers and first calls, {at_once} at a time",
            *("Answers differ by", "GPU, first", "CPU, first", "GPU, peak", "CPU, peak"),
        )
        with ThreadPoolExecutor(at_once) as pool:
            ask = partial(pool.submit, self.once, deadline=deadline)
            asked = [[ask(side, name=name, size=size) for side in _SIDES] for name, size in jobs]
            for job, futures in zip(jobs, asked, strict=True):
                if not self.is_whole(job, replies := [future.result() for future in futures]):
                    continue
                apart = gap(*(reply["answer"] for reply in replies))
                verdict = "agree" if apart <= TOLERANCE else "**DISAGREE**"
                seconds = [duration(reply["seconds"]) for reply in replies]
                peaks = [f"{reply['gigabytes']:.2f} GB" for reply in replies]
                self.row(*job, f"{apart:.0e}, {verdict}", *seconds, *peaks)
                if apart <= TOLERANCE:
                    yield job
                else:
                    self.failures += 1

    def time(self, jobs, deadline):
        """How many times as fast the GPU is, by work and size."""
        self.table("Warm calls", "GPU", "CPU", "Times as fast", "Hoped for", "GPU repeats exactly")
        ratios = {}
        gpu, cpu = (self.worker(side, deadline) for side in _SIDES)
        with closing(gpu), closing(cpu):
            for name, size in jobs:
                replies = [side.ask(name=name, size=size, warm=True) for side in (gpu, cpu)]
                if not self.is_whole((name, size), replies):
                    continue
                seconds, work = [reply["seconds"] for reply in replies], WORKS[name]
                ratio = ratios.setdefault(name, {})[size] = seconds[1] / seconds[0]
                reach = str(work.reach or "") if size == work.sizes[0] else ""
                repeats = "yes" if replies[0]["repeats"] else "no"
                self.row(name, size, *map(duration, seconds), f"{ratio:.2f}", reach, repeats)
        return ratios

    def conclude(self, ratios):
        self.write("\n### From what size the GPU pays\n")
        for name, by_size in ratios.items():
            work, size = WORKS[name], paying_from(by_size)
            verdict = "at no size" if size is None else f"from {size:,} {work.unit}"
            measured = "; ".join(f"{each:,}" for each in sorted(by_size))
            self.write(f"- {work.title}: {verdict} (measured at {measured}).")


def _jobs(names, rehearse):
    """Every work's main size comes before any other, in case time runs out."""
    if rehearse:
        return [(name, WORKS[name].small) for name in names]
    main = [(name, WORKS[name].sizes[0]) for name in names]
    return main + [(name, size) for name in names for size in WORKS[name].sizes[1:]]


def _options(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks gpu", description=__doc__)
    parser.add_argument("works", nargs="*", help=f"of {', '.join(WORKS)}; by default all")
    parser.add_argument("--rehearse", action="store_true", help="small sizes, with no GPU")
    parser.add_argument("--minutes", type=float, help="the limit: 7.5, or 60 for a rehearsal")
    parser.add_argument("--out", type=Path, default=Path("gpu-benchmark.md"), help="the results")
    options = parser.parse_args(arguments)
    if unknown := set(options.works) - set(WORKS):
        parser.error(f"there is no work {unknown.pop()!r}")
    return options


def main(arguments):
    """Exits with 1 if any work fails, or if any answers disagree."""
    options, started = _options(arguments), time.monotonic()
    allowed = 60 * (options.minutes or (60 if options.rehearse else 7.5))
    with tempfile.TemporaryDirectory() as cache:
        run = Comparison(options.out, options.rehearse, cache)
        found = run.once("gpu", started + allowed)
        if "error" in found or (found["hardware"] == "cpu" and not options.rehearse):
            sys.exit(found.get("error", "JAX finds no GPU. Install the cuda extra, or --rehearse."))
        options.out.write_text("")
        run.write(f"## A GPU against the CPU\n\n{found['machine']}")
        if options.rehearse:
            run.write('\n**A rehearsal.** "GPU" is its branches on the CPU: no time is a GPU\'s.')
        jobs = _jobs(options.works or WORKS, options.rehearse)
        agreed = list(run.check(jobs, started + _SHARE_FOR_CHECKS * allowed))
        ratios = run.time(agreed, started + allowed)
        if not options.rehearse:
            run.conclude(ratios)
    sys.exit(1 if run.failures else 0)
