"""The size of a cluster-randomised trial, and what a generator in NumPy costs."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.families.nested import FORMULA
from benchmarks.findings import Measure, duration
from benchmarks.peers import r_peer
from benchmarks.race import race
from benchmarks.timing import Ours, in_turn
from jaxsurv.core.batch import cores
from jaxsurv.studies.config import read_config

TITLE = "Sample size and uncompiled generators"

HOSPITALS = Path(__file__).parents[2] / "configs" / "trials" / "hospitals.toml"
LOOP_SAMPLE = 20


@js.uncompiled
def nested(rng, hospitals=20, physicians=10, patients=5, censoring_rate=1.0):
    """The generator `tang2012.nested`, as a user would write it."""
    rows = hospitals * physicians * patients
    hospital, physician = (np.arange(rows) // size for size in (physicians * patients, patients))
    z1 = rng.uniform(size=hospitals)[hospital]
    z2 = rng.integers(2, size=hospitals * physicians)[physician]
    z3 = rng.normal(size=rows)
    effect = rng.normal(0, 0.8**0.5, hospitals)[hospital]
    effect += rng.normal(0, 0.2**0.5, hospitals * physicians)[physician]
    risk = np.exp(-0.2 * z1 + 0.4 * z2 + 0.8 * z3 + effect)
    failure = 0.1 * (rng.exponential(size=rows) / risk) ** 0.25
    censoring = rng.exponential(size=rows) / (censoring_rate * np.exp(z1 + z2 + z3))
    columns = {"time": np.minimum(failure, censoring), "status": failure <= censoring}
    columns |= {"z1": z1, "z2": z2, "z3": z3, "hospital": hospital, "physician": physician}
    return pd.DataFrame(columns)


def run():
    yield from hospitals()
    yield from generators()


def hospitals():
    own, found = Ours(lambda: js.sample_size(HOSPITALS)), js.sample_size(HOSPITALS)
    config = read_config(HOSPITALS)
    runs = [*zip(found.table["hospitals"], found.table["replicates"], strict=True)]
    runs.append((found.value, config["replicates"]))  # Under the null.
    sizes, counts = np.array(runs).T
    # The loop's sample has each number of hospitals in the share that the search gave it.
    chosen = np.sort(np.repeat(sizes, counts))[:: counts.sum() // LOOP_SAMPLE][:LOOP_SAMPLE]
    config["parameters"].pop("hospitals")
    study = js.study(config | {"grid": {"hospitals": np.unique(chosen)}}, replicates=LOOP_SAMPLE)
    tables = (study.data(k, f"hospitals={size}").assign(table=k) for k, size in enumerate(chosen))
    call = f"for (one in split(d, d$table)) coxme({config['methods']['frailty']['formula']}, one)"
    loop, scale = r_peer(["coxme"], call, pd.concat(tables)), counts.sum() / LOOP_SAMPLE / cores()
    yield race(f"The tutorial's search, {counts.sum():,} replicates", own, loop, scale=scale)
    yield (
        f"coxme's loop is timed on {LOOP_SAMPLE} of the search's data sets, scaled to them all "
        "and divided by the number of cores. Drawing the data counts in our time and not in its. "
        "Our model has a Weibull baseline, and coxme's an unspecified one."
    )


def generators():
    config = {
        "replicates": 500,
        "grid": {"censoring": 0.2},
        "estimands": {"z3": 0.8},
        "methods": {"spline": {"model": "frailty", "formula": FORMULA}},
    }
    studies = [config | {"generator": generator} for generator in ("tang2012.nested", nested)]
    in_jax, in_numpy = in_turn([lambda each=each: js.study(each) for each in studies])
    work = f"Tang's design from NumPy ({duration(in_numpy)}) against JAX ({duration(in_jax)})"
    yield Measure(work, in_numpy / in_jax, "times as long")
