"""One fit spread over several devices."""

import json
import os
import subprocess
import sys
from pathlib import Path

from numpy.testing import assert_allclose

import jaxsurv as js
from tests.contract.cases import clustered_table

NESTED = "Surv(time, status) ~ x + z + (1 | centre/doctor)"
PROGRAM = f"""
import json, jaxsurv as js
from tests.contract.cases import clustered_table
fit = js.frailty({NESTED!r}, clustered_table(), shard=True)
print(json.dumps([fit.loglik, *fit.coef, *fit.se, *fit.variances]))
"""


def test_sharded_fit_equals_the_plain_one_and_splits_the_quadrature(tmp_path):
    flags = {"JAX_NUM_CPU_DEVICES": "2", "XLA_FLAGS": f"--xla_dump_to={tmp_path}"}
    output = subprocess.check_output(
        [sys.executable, "-c", PROGRAM],
        env=os.environ | flags | {"JAXSURV_CACHE": "off"},
        cwd=Path(__file__).parents[4],
    )
    fit = js.frailty(NESTED, clustered_table())
    assert_allclose(json.loads(output), [fit.loglik, *fit.coef, *fit.se, *fit.variances], rtol=1e-8)
    # The node sums cover 64 slots of doctors at 10 outer nodes; each device should hold half.
    program = "".join(path.read_text() for path in tmp_path.glob("*after_optimizations.txt"))
    assert "f64[3,3,320]" in program
