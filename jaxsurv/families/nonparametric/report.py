"""The results of `kaplan_meier` and `cumulative_incidence`."""

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Label
from jaxsurv.families.nonparametric import rank_tests as group_tests
from jaxsurv.families.nonparametric.groups import LifeTableFit, LifeTableRecord
from jaxsurv.inference import wald
from jaxsurv.inference.chi_square import chi_square_table, for_summary
from jaxsurv.prediction.curves import probability_curves


class KaplanMeierRecord(LifeTableRecord):
    """The record of a `KaplanMeierFit`."""

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's restricted mean, and then its median."""
        means = super().tidy(level).assign(statistic=np.nan, p_value=np.nan)
        medians = (
            self.quantile(0.5, level)
            .reset_index(drop=True)
            .assign(part="median", term=means["term"])
        )
        return pd.concat([means, medians], ignore_index=True)

    def title(self) -> str:
        return "Kaplan-Meier estimate"

    def tables(self, level: float) -> dict[str, pd.DataFrame]:
        table, ends = self.table, [f"{100 * level:g}% low", "high"]
        groups = self.quantile(0.5, level).set_axis(["median", *ends], axis=1)
        groups.insert(0, "events", [f"{n:,.10g}" for n in self.by_group(table.events[:, 0])])
        groups.insert(0, "n", [f"{n:,.10g}" for n in self.by_group(table.leaving)])
        means = super().tidy(level).set_index("term")
        means = means[["estimate", "std_error", "conf_low", "conf_high"]]
        means.columns = ["estimate", "std. error", *ends]
        tables = {
            self.groups.name or "Group": groups,
            f"Mean up to {self.details.horizon:g}": means,
        }
        tables["Difference in means"] = self._mean_differences(level)
        if not self.no_test():
            test, _ = self.rank_test(group_tests.log_rank, 0, 0.0)
            tables["Equal hazards"] = for_summary(chi_square_table({"log-rank": test}, "test"))
        return tables

    def _mean_differences(self, level: float) -> pd.DataFrame:
        """Each group's restricted mean less that of the first group in its stratum."""
        strata, names = self.coding.strata, self.groups
        within = strata.members[:, self.estimator.compared :] if strata else np.zeros((1, 0))
        within = np.pad(within, [(0, 0), (0, 1)])
        _, firsts, stratum = np.unique(within, axis=0, return_index=True, return_inverse=True)
        later = np.setdiff1d(np.arange(len(names)), firsts)
        first, (values, covariance) = (
            firsts[stratum[later]],
            (self.estimate.values, self.estimate.covariance),
        )
        variance = (
            covariance[later, later] + covariance[first, first] - 2 * covariance[later, first]
        )
        labels = [Label("", f"{names[a]} - {names[b]}") for a, b in zip(later, first, strict=True)]
        error = np.sqrt(np.maximum(variance, 0.0))
        rows = wald.estimate_table(values[later] - values[first], error, labels, level)
        return wald.display_table(rows, level, None, tests=True)


class KaplanMeierFit(LifeTableFit):
    """The result of `jaxsurv.kaplan_meier`. Its "cumulative_hazard" is Nelson and Aalen's."""

    _record: KaplanMeierRecord

    def quantile(self, probability: float = 0.5, level: float = 0.95) -> pd.DataFrame:
        """The time by which this share of each group has failed; NaN if it is never reached.

        The interval runs between the times at which the two edges of the band reach that share
        (Brookmeyer and Crowley 1982). A curve that rests on the share gives its stretch's middle.
        """
        return self._record.quantile(probability, level)

    def median(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's median survival time; see `quantile`."""
        return self.quantile(0.5, level)

    def log_rank(self, rho: float = 0.0) -> pd.Series:
        """The test that the groups have the same hazard. `rho=1` is Peto and Peto's."""
        test, _ = self._record.rank_test(group_tests.log_rank, 0, rho)
        return chi_square_table({"log-rank": test}, "test").iloc[0]

    def expected_events(self, rho: float = 0.0) -> pd.DataFrame:
        """Each group's observed and expected events, as weighted in `log_rank`."""
        return self._record.rank_test(group_tests.log_rank, 0, rho)[1]


class CumulativeIncidenceRecord(LifeTableRecord):
    """The record of a `CumulativeIncidenceFit`."""

    kinds = ("incidence", "survival", "cumulative_hazard", "restricted_mean")

    def gray_test(self, rho: float = 0.0) -> pd.DataFrame:
        """For each cause, the test that the groups have the same cumulative incidence."""
        if self.details.arrivals is not None:
            raise DataError("Gray's test is not defined with delayed entry; see log_rank().")
        return self.by_cause(group_tests.gray, rho)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The incidence of each cause in each group at the horizon."""
        table = super().tidy(level)
        value, variance = table["estimate"].to_numpy(), table["std_error"].fillna(0).to_numpy() ** 2
        curves = probability_curves(value, variance, level, self.estimator.interval)
        return table.assign(conf_low=curves.low, conf_high=curves.high)

    def by_cause(self, test: group_tests.RankTest, rho: float) -> pd.DataFrame:
        causes = enumerate(self.coding.causes)
        return chi_square_table({c: self.rank_test(test, k, rho)[0] for k, c in causes}, "cause")

    def title(self) -> str:
        return "Aalen-Johansen estimate of cumulative incidence"

    def family_facts(self) -> dict[str, str]:
        by = f", by {self.groups.name}" if self.coding.strata else ""
        return {"Incidence": f"at time {self.details.horizon:g}{by}"}

    def tables(self, level: float) -> dict[str, pd.DataFrame]:
        tables = super().tables(level)
        if not self.no_test() and self.details.arrivals is None:
            tables["Gray's test"] = for_summary(self.gray_test().rename("cause {}".format))
        return tables


class CumulativeIncidenceFit(LifeTableFit):
    """The result of `jaxsurv.cumulative_incidence`. Its "survival" is freedom from every cause."""

    _record: CumulativeIncidenceRecord

    def quantile(self, probability: float = 0.5, level: float = 0.95) -> pd.DataFrame:
        """For each cause and group, the time by which its incidence reaches this share, or NaN."""
        causes = self._record.coding.causes
        tables = [self._record.quantile(probability, level, cause) for cause in causes]
        return pd.concat(tables, keys=causes, names=["cause"])

    def median(self, level: float = 0.95) -> pd.DataFrame:
        """The times by which half have failed from each cause; see `quantile`."""
        return self.quantile(0.5, level)

    def gray_test(self, rho: float = 0.0) -> pd.DataFrame:
        """For each cause, the test that the groups have the same cumulative incidence."""
        return self._record.gray_test(rho)

    def log_rank(self, rho: float = 0.0) -> pd.DataFrame:
        """For each cause, the test that the groups have the same cause-specific hazard."""
        return self._record.by_cause(group_tests.log_rank, rho)
