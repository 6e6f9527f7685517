"""Format 1, which named each class by its place in the release that wrote it."""

from typing import Any

import numpy as np

from jaxsurv.storage.document import Stored


def upgraded(record: Stored) -> Stored:
    """A record of format 1, whose fields have been upgraded already, as one of format 2."""
    if record.fields is None:  # The name of a user's function.
        return record
    tag = _TAGS.get(record.tag, record.tag)
    renamed = _RENAMED.get(tag, {})
    fields = {renamed.get(name, name): value for name, value in record.fields.items()}
    if tag in ("cox/details", "cox_frailty/fitted"):
        steps = fields["steps"].fields
        fields = fields | {"steps": _increments(steps)}
        if tag == "cox/details":
            fields |= {"centre": steps["jumps"].fields["centre"], "offset": steps["offset"]}
    if record.tag in _TAGS and tag.endswith("fit"):  # A fit held its contents itself.
        contents = {_FIELDS.get(name, name[1:]): value for name, value in fields.items()}
        fields = {"_record": Stored(tag.removesuffix("fit") + "record", contents)}
    return record._replace(tag=tag, fields=fields)


def _increments(steps: dict[str, Any]) -> Stored:
    """Cox baselines had their causes on the first axis, and the opposite sign in their slopes."""
    jumps = steps["jumps"].fields
    fields = {
        "time": steps["time"],
        "stratum": steps["stratum"],
        "hazard": jumps["hazard"].T,
        "slopes": -jumps["drift"].swapaxes(0, 1),
        "noise": jumps["variance"].T[..., None] * np.eye(len(jumps["hazard"])),
    }
    return Stored("steps/increments", fields)


_FIELDS = {"_marginal": "is_marginal"}

_RENAMED = {
    "cox/details": {"null_spread": "null_meat"},
    "data/sample": {"doubts": "warnings"},
    "missing_cause/multinomial": {"verdict": "assessment"},
}

_TAGS = {
    "components.constraints.Constraints": "custom/constraints",
    "components.covariance.CommonCorrelation": "covariance/common_correlation",
    "components.covariance.CommonCovariance": "covariance/common_covariance",
    "components.covariance.EqualVariances": "covariance/equal_variances",
    "components.covariance.Unstructured": "covariance/unstructured",
    "components.gamma.Gamma": "baseline/gamma",
    "components.gompertz.Gompertz": "baseline/gompertz",
    "components.laws.Gamma": "law/gamma",
    "components.laws.InverseGaussian": "law/inverse_gaussian",
    "components.laws.Lognormal": "law/lognormal",
    "components.laws.PositiveStable": "law/positive_stable",
    "components.location_scale.LogExponential": "baseline/log_exponential",
    "components.location_scale.LogLogistic": "baseline/log_logistic",
    "components.location_scale.LogNormal": "baseline/log_normal",
    "components.location_scale.LogWeibull": "baseline/log_weibull",
    "components.natural_spline.NaturalSpline": "baseline/natural_spline",
    "components.natural_spline.TimeVarying": "baseline/time_varying",
    "components.parametric.Exponential": "baseline/exponential",
    "components.parametric.Piecewise": "baseline/piecewise",
    "components.parametric.Weibull": "baseline/weibull",
    "components.spline.Spline": "baseline/spline",
    "components.stratified.Stratified": "baseline/stratified",
    "core.design.Design": "fit/design",
    "core.design.Grouping": "fit/grouping",
    "core.estimate.Estimate": "fit/estimate",
    "data.coding.Coding": "data/coding",
    "data.coding.RandomCoding": "data/random_coding",
    "data.covariates.Covariates": "data/covariates",
    "data.covariates.Factor": "data/factor",
    "data.formula.Formula": "data/formula",
    "data.formula.Outcome": "data/outcome",
    "data.formula.RandomTerm": "data/random_term",
    "data.levels.Groups": "data/groups",
    "data.prepare.Prepared": "data/prepared",
    "data.sample.Sample": "data/sample",
    "data.table.Table": "data/table",
    "estimators.aft_curve.ResidualCurve": "aft/residual_curve",
    "estimators.aft_frailty.AftFrailtyDetails": "aft/frailty_details",
    "estimators.aft_frailty.AftFrailtyEstimator": "aft/frailty_estimator",
    "estimators.aft_rank.RankDetails": "aft/rank_details",
    "estimators.aft_rank.RankEstimator": "aft/rank_estimator",
    "estimators.bare.BareEstimator": "custom/bare_estimator",
    "estimators.cause_hazards.CauseHazards": "missing_cause/cause_hazards",
    "estimators.cause_hazards.MissingDetails": "missing_cause/missing_details",
    "estimators.cox.CoxEstimator": "cox/estimator",
    "estimators.cox_frailty.CoxFrailtyDetails": "cox_frailty/details",
    "estimators.cox_frailty.CoxFrailtyEstimator": "cox_frailty/estimator",
    "estimators.cox_frailty_effects.Effects": "cox_frailty/effects",
    "estimators.cox_frailty_effects.Fitted": "cox_frailty/fitted",
    "estimators.cox_frailty_score.Likelihoods": "cox_frailty/likelihoods",
    "estimators.cox_frailty_score.Method": "cox_frailty/method",
    "estimators.cox_frailty_terms.Covariances": "cox_frailty/covariances",
    "estimators.cox_frailty_terms.RandomTerm": "cox_frailty/random_term",
    "estimators.cure_bounded.BoundedEstimator": "cure/bounded_estimator",
    "estimators.cure_bounded.BoundedSolution": "cure/bounded_solution",
    "estimators.cure_cox.CoxCureEstimator": "cure/cox_cure_estimator",
    "estimators.cure_cox.CoxSolution": "cure/cox_solution",
    "estimators.cure_mixture.MixtureEstimator": "cure/mixture_estimator",
    "estimators.cure_mixture.MixtureSolution": "cure/mixture_solution",
    "estimators.cure_parameters.Covariates": "cure/covariates",
    "estimators.cure_parameters.Parameters": "cure/parameters",
    "estimators.cure_parameters.Restrictions": "cure/restrictions",
    "estimators.cure_smooth.MixtureSolution": "cure/mixture_solution",
    "estimators.cure_solution.CureDetails": "cure/details",
    "estimators.cure_starts.Modes": "cure/modes",
    "estimators.cure_steps.Staircase": "cure/staircase",
    "estimators.fine_gray.FineGrayEstimator": "cox/fine_gray_estimator",
    "estimators.frailty.FrailtyDetails": "frailty/details",
    "estimators.frailty.FrailtyEstimator": "frailty/estimator",
    "estimators.frailty_solution.FrailtySolution": "frailty/solution",
    "estimators.group_curves.CurvesDetails": "nonparametric/curves_details",
    "estimators.group_curves.CurvesEstimator": "nonparametric/curves_estimator",
    "estimators.increments.Increments": "steps/increments",
    "estimators.life_table.Area": "nonparametric/area",
    "estimators.life_table.Arrivals": "nonparametric/arrivals",
    "estimators.life_table.Curve": "nonparametric/curve",
    "estimators.life_table.LifeTable": "nonparametric/life_table",
    "estimators.missing_imputed.ImputedEstimator": "missing_cause/imputed_estimator",
    "estimators.missing_ratio.RatioEstimator": "missing_cause/ratio_estimator",
    "estimators.missing_smooth.SmoothEstimator": "missing_cause/smooth_estimator",
    "estimators.missing_weighted.WeightedEstimator": "missing_cause/weighted_estimator",
    "estimators.model_coordinates.Coordinates": "custom/coordinates",
    "estimators.model_coordinates.Level": "custom/level",
    "estimators.model_likelihood.Effects": "custom/effects",
    "estimators.model_likelihood.ModelSolution": "custom/model_solution",
    "estimators.multinomial.Multinomial": "missing_cause/multinomial",
    "estimators.own_model.ModelEstimator": "custom/model_estimator",
    "estimators.proportional.CoxDetails": "cox/details",
    "estimators.two_stage.TwoStageDetails": "two_stage/details",
    "estimators.two_stage.TwoStageEstimator": "two_stage/estimator",
    "estimators.vertical.VerticalDetails": "missing_cause/vertical_details",
    "estimators.vertical.VerticalEstimator": "missing_cause/vertical_estimator",
    "estimators.working_models.Working": "missing_cause/working",
    "likelihoods.frailties.base.Effects": "frailty/effects",
    "likelihoods.frailties.base.Evidence": "frailty/evidence",
    "likelihoods.frailties.base.Frailties": "frailty/frailties",
    "likelihoods.frailties.law.LawFrailty": "frailty/law_frailty",
    "likelihoods.frailties.lognormal.LognormalFrailties": "frailty/lognormal_frailties",
    "likelihoods.frailties.normal.NormalFrailties": "frailty/normal_frailties",
    "likelihoods.lognormal_integral.Totals": "frailty/totals",
    "likelihoods.normal_effects.Posterior": "custom/posterior",
    "numerics.covariance.Assessment": "fit/assessment",
    "numerics.scaling.Scaling": "fit/scaling",
    "results.aft.AftFrailtyFit": "aft/frailty_fit",
    "results.aft.AftRankFit": "aft/rank_fit",
    "results.bare.BareFit": "custom/bare_fit",
    "results.cox.CoxFit": "cox/fit",
    "results.cox_frailty.CoxFrailtyFit": "cox_frailty/fit",
    "results.cure.BoundedFit": "cure/bounded_fit",
    "results.cure.CureFit": "cure/fit",
    "results.cure.StepCureFit": "cure/step_cure_fit",
    "results.fine_gray.FineGrayFit": "cox/fine_gray_fit",
    "results.frailty.FrailtyFit": "frailty/fit",
    "results.group_curves.CumulativeIncidenceFit": "nonparametric/incidence_fit",
    "results.group_curves.KaplanMeierFit": "nonparametric/kaplan_meier_fit",
    "results.missing_cause.MissingCauseFit": "missing_cause/fit",
    "results.own_model.ModelFit": "custom/model_fit",
    "results.two_stage.TwoStageFit": "two_stage/fit",
    "results.vertical.VerticalFit": "missing_cause/vertical_fit",
}
