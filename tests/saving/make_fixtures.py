"""Store a fit of each contract case in the present format: `python -m tests.saving.make_fixtures`.

A stored fit stands for users' files, so none is ever replaced.
"""

import json
from pathlib import Path

import jax.numpy as jnp

import jaxsurv as js
from jaxsurv.results.saving import FORMAT_VERSION
from tests.contract.cases import all_cases, clustered_table
from tests.contract.predicting import rows_and_times

FOLDER = Path(__file__).with_name("fixtures")


def answers(fit, new, times):
    """What a stored fit must go on saying."""
    found = {"tidy": fit.tidy()[["estimate", "std_error"]]}
    if fit._kinds:
        found["predict"] = fit.predict(new, times)[["estimate", "conf_low", "conf_high"]]
    numbers = {name: table.to_numpy(float).tolist() for name, table in found.items()}
    return {"terms": [str(term) for term in fit.tidy().term], "status": fit.status, **numbers}


def loglik(params, data):
    return data["status"] * params["log_rate"] - jnp.exp(params["log_rate"]) * data["time"]


def store(path, fit, new=None, times=None):
    record = {"new": new, "times": times, "answers": answers(fit, new, times)}
    path.with_suffix(".json").write_text(json.dumps(record) + "\n")
    fit.save(path, include_data=path.stem == "cox")  # One holds its rows, to store their classes.
    print(path)


def main():
    folder = FOLDER / f"format{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, case in all_cases().items():
        if not (path := folder / f"{name}.fit").exists():
            fit = case.fit()
            new, times = rows_and_times(case, fit)
            store(path, fit, new.to_dict("list"), times)
    if not (path := folder / "maximize.fit").exists():
        store(path, js.maximize(loglik, {"log_rate": 0.0}, clustered_table()))


if __name__ == "__main__":
    main()
