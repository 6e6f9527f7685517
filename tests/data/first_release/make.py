"""Wrote the files beside it, run by the first release. Each term has since changed its meaning."""

import json
from pathlib import Path

import jaxsurv as js
from tests.data.tables import sixty

FOLDER = Path(__file__).parent
FORMULA = (
    "Surv(t, d) ~ I(x * stage %% 20) + I(2 * stage %in% c(20, 30)) + as.numeric(k)"
    " + scale(z, center = 60, scale = 10) + bs(age, df = 3) + cut(age, c(0, 60, 99), FALSE)"
    " + relevel(factor(flag + (x > 0.5)), ref = 2) + z:(x > 0) + I(log(z) > -1)"
    " + I(grade > 2) + offset(x * stage %% 20 / 50 + as.numeric(k) / 9)"
    " + strata(factor(s, levels = 'v'), x * stage %% 20 > 5)"
)
NEW = sixty()[:6].assign(age=[31, 45, 60, 61, 79, 90])

if __name__ == "__main__":
    fit = js.cox(FORMULA, sixty())
    fit.save(FOLDER / "cox.fit")
    found = fit.predict(NEW, times=[10], kind="cumulative_hazard")["estimate"].tolist()
    (FOLDER / "cox.json").write_text(json.dumps(found) + "\n")
