"""Stored results of R packages and of exact integration, and the tables behind them."""

import json
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import jaxsurv as js

_HERE = Path(__file__).parent
_UNBUNDLED = _HERE.parents[2] / "shared" / "data"

_DERIVED = {
    "bmt": lambda d: d.assign(aml_low=1 * (d.group == 2), aml_high=1 * (d.group == 3)),
    "cgd": lambda d: d.assign(
        trt=1 * (d.treat == "rIFN-g"),
        autosomal=1 * (d.inherit == "autosomal"),
        centre=pd.factorize(d.center.astype(str), sort=True)[0] + 1,
        w=1 + d.id % 3 / 2,
    ),
    "e1684": lambda d: d.dropna(),
    "eortc": lambda d: d.assign(arm=2 * d.center + d.trt),
    "kidney": lambda d: d.assign(female=1 * (d.sex == 2), w=0.5 + 0.75 * (d.id % 4)),
    "mgus2": lambda d: d.assign(male=1 * (d.sex == "M")),
    "rats": lambda d: d[d.sex == "f"].reset_index(drop=True),
    "retinopathy": lambda d: d.assign(
        adult=1 * (d.type == "adult"), trt_adult=d.trt * (d.type == "adult")
    ),
}


@cache
def cases(file):
    """The cases of one file here, by id: `cases("cox")["coxph_kidney"]["results"]`."""
    return {case["id"]: case for case in json.loads((_HERE / f"{file}.json").read_text())}


def table(name):
    """A table with the columns that the cases' `prep` adds. Skips the test if it is absent."""
    name = name.removesuffix(".csv")
    if name in js.datasets.names():
        data = js.datasets.load(name)
    elif (_UNBUNDLED / f"{name}.csv").exists():
        data = pd.read_csv(_UNBUNDLED / f"{name}.csv")
    else:
        pytest.skip(f"{name} may not be bundled, and ../shared/data/{name}.csv is absent")
    return _DERIVED.get(name, lambda d: d)(data)
