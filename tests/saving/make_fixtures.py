"""Store a fit of each contract case in the present format: `python -m tests.saving.make_fixtures`.

A stored fit stands for users' files, so none is ever replaced.
"""

import json
from pathlib import Path

import numpy as np

from jaxsurv.results.saving import FORMAT_VERSION
from tests.contract.cases import all_cases

FOLDER = Path(__file__).with_name("fixtures")


def answers(fit, new, times):
    """What a stored fit must go on saying."""
    found = {"tidy": fit.tidy()[["estimate", "std_error"]]}
    if fit._kinds:
        found["predict"] = fit.predict(new, times)[["estimate", "conf_low", "conf_high"]]
    numbers = {name: table.to_numpy(float).tolist() for name, table in found.items()}
    return {"terms": [str(term) for term in fit.tidy().term], "status": fit.status, **numbers}


def main():
    folder = FOLDER / f"format{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, case in all_cases().items():
        if (path := folder / f"{name}.fit").exists():
            continue
        fit, new = case.fit(), case.table()[:20:10].to_dict("list")
        times = (fit._sample.last_time * np.array([0.1, 0.3])).tolist()
        record = {"new": new, "times": times, "answers": answers(fit, new, times)}
        path.with_suffix(".json").write_text(json.dumps(record) + "\n")
        fit.save(path, include_data=name == "cox")  # One holds its rows, to store their classes.
        print(path)


if __name__ == "__main__":
    main()
