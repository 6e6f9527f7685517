"""Cox models with random effects, by h-likelihood or marginal likelihood."""

from dataclasses import field, replace
from functools import partial
from itertools import combinations, zip_longest
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsurv.components.covariance import START_SD, Entry
from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Label, Shareable, Simulator, status_code
from jaxsurv.core.shapes import LIGHT_WORK, places, roomy
from jaxsurv.estimation.equations import Equations
from jaxsurv.estimation.likelihood import Likelihood, LikelihoodEstimator
from jaxsurv.estimation.step_draws import first_failure, subdistribution_failure
from jaxsurv.families.cox_frailty.adjusted import adjusted_likelihood
from jaxsurv.families.cox_frailty.effects import Fitted, draw_effects, fitted
from jaxsurv.families.cox_frailty.laplace import ImplicitProfile
from jaxsurv.families.cox_frailty.likelihood import RIDGE, Factors, Hierarchy, each
from jaxsurv.families.cox_frailty.score import AdjustedProfile, Approximation, Likelihoods
from jaxsurv.families.cox_frailty.search import method_score, search, tilt_unit
from jaxsurv.families.cox_frailty.terms import Covariances, FrailtyTerm, Relationships
from jaxsurv.likelihoods.partial import Partial, risk_sets
from jaxsurv.likelihoods.subdistribution import subdistribution_sets
from jaxsurv.numerics.covariance import delta_method
from jaxsurv.numerics.newton import Curvature
from jaxsurv.numerics.scaling import Scaling
from jaxsurv.numerics.score_root import FARTHEST, Root

# For standardised parameters, a variance beyond this means that the data say nothing.
_UNDETERMINED = 1e-4 / RIDGE


class CoxFrailtyDetails(NamedTuple):
    """The solution, and the likelihoods there and without the random effects.

    Attributes:
        vector: The variance parameters in the solver's coordinates.
        vector_covariance: Of `vector`.
        deficient: Whether some covariance matrix is singular.
    """

    fitted: Fitted
    likelihoods: Likelihoods
    null: Likelihoods
    covariances: Covariances
    vector: Float[Array, " coordinates"]
    vector_covariance: Float[Array, "coordinates coordinates"]
    deficient: Bool[Array, ""]


class CoxFrailtyEstimator(LikelihoodEstimator, Shareable, Simulator):
    """See `jaxsurv.cox_frailty` for the options.

    Attributes:
        causes: The codes of the causes that are modelled.
        left_limit: Whether censoring weights are taken just before each time.
        spans: None for the dense information; for the sparse one, its spans of time.
        search_spans: Those of a sparse search that the dense information only corrects.
        copies: Whether weights count copies of whole clusters, each with its own effects. Otherwise
            they are case weights, of rows within their clusters. If there are both, the weights
            are their product, and the design's extra column "copies" holds the first.
    """

    terms: tuple[FrailtyTerm, ...]
    causes: tuple[int, ...]
    method: Approximation = field(default_factory=Approximation().traced)
    gamma: bool = False
    ties: str = "breslow"
    subdistribution: bool = False
    left_limit: bool = True
    spans: int | None = None
    start: Any = START_SD**2
    tolerance: Any = 1e-6
    max_iterations: Any = 500
    search_spans: int | None = None
    copies: bool = False
    relationships: Relationships = ()

    # Their information is by differences, which would take a fit for each spare column.
    shares_profiles: ClassVar[bool] = False

    def __call__(self, design: Design) -> Estimate:
        profile, scaling = self.profile(design)
        model, covariances = profile.model, profile.factors
        root, determined, null = search(
            profile, self.search_spans, self.tolerance, self.max_iterations
        )
        mode, vector = root.state, root.point[: covariances.roots.size]
        found, beta_covariance = fitted(profile, vector, mode, determined, design, scaling)
        vector_covariance, vanished, unsure = self._vector_covariance(root, covariances.roots)

        beta, scale = model.split(mode.point)[1].ravel(), jnp.tile(scaling.scale, model.causes)
        values, covariance = delta_method(covariances.report, vector, vector_covariance)
        edge = covariances.boundary(vector)
        covariance = jnp.where(edge[:, None] | edge, 0.0, covariance)
        used = jnp.tile(design.used(), model.causes)
        vague = used & (jnp.diag(beta_covariance) > _UNDETERMINED)
        # A covariate that orders the failures exhausts the exponential before h flattens.
        reach = jnp.abs(beta) * jnp.tile(jnp.abs(model.x).max(axis=0), model.causes)
        diverging = (vague & (jnp.abs(beta) > 1e-2)) | (~mode.converged & (reach > 50))
        diverging = jnp.append(diverging, self._running_away(covariances, vector))
        likelihoods, null = (
            on_user_scale(each_one, scale, used) for each_one in (determined.likelihoods, null)
        )
        loglik = self.objective(likelihoods)
        return Estimate(
            values=jnp.append(beta / scale, values),
            covariance=jax.scipy.linalg.block_diag(
                beta_covariance / jnp.outer(scale, scale), covariance
            ),
            loglik=loglik,
            status=status_code(
                converged=root.converged & mode.converged,
                boundary=edge.any() | vanished,
                diverging=diverging,
                singular=vague.any() | (unsure & ~edge.any()),
                failed=~jnp.isfinite(loglik) | (model.partials.event_weight.sum(axis=1) == 0),
            ),
            iterations=root.iterations,
            boundary=jnp.append(jnp.zeros(beta.size, bool), edge),
            diverging=diverging,
            used=jnp.append(used, jnp.ones(values.size, bool)),
            details=CoxFrailtyDetails(
                found, likelihoods, null, covariances, vector, vector_covariance, vanished
            ),
        )

    def labels(self, names: Names) -> tuple[Label, ...]:
        causes = self.modelled(names)
        parts = causes if len(causes) > 1 else ("hazard",)
        labels = [Label(part, term) for part in parts for term in names.terms]
        for term, group, slopes in zip(self.terms, names.groups, names.slopes, strict=True):
            labels += term.structure.labels(group, term.effect_names(slopes, causes))
        return tuple(labels)

    def derived(self, estimate: Estimate) -> dict[str, tuple[Float[Array, ""], Float[Array, ""]]]:
        """The first term's covariances, as "covariance[1, 2]" and so on."""
        details, size = estimate.details, self.terms[0].structure.size if self.terms else 0
        entries = [Entry("covariance", i, j) for i, j in combinations(range(size), 2)]
        if not entries:
            return {}

        def report(vector: Float[Array, " coordinates"]) -> Float[Array, " entries"]:
            factor = details.covariances(vector)[0]
            return jnp.stack([entry.of(factor @ factor.T) for entry in entries])

        values, covariance = delta_method(report, details.vector, details.vector_covariance)
        names = [f"covariance[{entry.first + 1}, {entry.second + 1}]" for entry in entries]
        return {name: (values[k], jnp.sqrt(covariance[k, k])) for k, name in enumerate(names)}

    def loglik_without_variance(self, estimate: Estimate) -> Float[Array, ""] | None:
        details, is_composite = estimate.details, self.subdistribution and len(self.causes) > 1
        has_test = details.vector.size == len(self.terms) == 1 and not is_composite
        return self.objective(details.null) if has_test else None

    def likelihood(self, design: Design, estimate: Estimate) -> Likelihood:
        """For profile intervals; see `adjusted_likelihood`."""
        profile, scaling = self.profile(design)
        exact = self.method._replace(effects_move=True, beta_moves=True, adjusted=False)
        profile = replace(profile, method=exact._replace(second=self.method.second & self.gamma))
        scale = jnp.tile(scaling.scale, profile.model.causes)
        return adjusted_likelihood(
            profile, scale, estimate.values[: scale.size], estimate.details.vector
        )

    def adjusted_loglik(
        self,
        design: Design,
        coef: Float[Array, " coefficients"] | None,
        factors: Factors,
        *,
        restricted: bool = False,
    ) -> Float[Array, ""]:
        """p_v, or p_{beta,v} if `restricted`, as a fit reports them.

        Args:
            coef: On the user's scale, cause by cause; or None for the beta that maximises h.
            factors: Each term's L on the user's scale.
        """
        profile, scaling = self.profile(design)
        scale = jnp.tile(scaling.scale, profile.model.causes)
        found = ImplicitProfile.of(profile).likelihoods(
            factors, None if coef is None else coef * scale
        )
        found = on_user_scale(found, scale)
        return (found.restricted if restricted else found.marginal) + found.second

    def definition(
        self, design: Design, estimate: Estimate, *, restricted: bool = False
    ) -> Likelihood:
        """p_v or p_{beta,v}. In the second, beta follows the variances if the method lets it."""
        covariances, vector = estimate.details.covariances, estimate.details.vector
        count = len(self.causes) * design.x.shape[1]

        def total(point: Array) -> Float[Array, " 1"]:
            coef, factors = point[:count], covariances(point[count:])
            at = partial(self.adjusted_loglik, design, factors=factors, restricted=restricted)
            if not restricted:
                return at(coef)[None]
            return jax.lax.cond(self.method.beta_moves, lambda: at(None), lambda: at(coef))[None]

        return Likelihood(
            point=jnp.append(estimate.values[:count], vector),
            report=lambda point: jnp.append(point[:count], covariances.report(point[count:])),
            contributions=total,
        )

    def estimating_equations(self, design: Design, estimate: Estimate) -> Equations:
        """The method's own score, in the variances and in any extra score for beta."""
        plain, scaling = self.profile(design)
        profile, vector = ImplicitProfile.of(plain), estimate.details.vector
        model, scale = profile.model, jnp.tile(scaling.scale, len(self.causes))
        beta = estimate.values[: scale.size] * scale
        extra = (
            RIDGE * beta - (model.at(_predictors(model, scaling, estimate)).score @ model.x).ravel()
        )
        solved = partial(method_score, profile, near=profile.start(), measuring=jnp.array(False))

        def report(point: Array) -> Float[Array, " parameters"]:
            beta = model.split(solved(point)[1].point)[1].ravel()
            return jnp.append(beta / scale, profile.factors.report(point[: vector.size]))

        return Equations(
            jnp.append(vector, extra / tilt_unit(profile)) if self.method.adjusted else vector,
            lambda point: solved(point)[0],
            report,
            loglik=lambda point: self.objective(on_user_scale(solved(point)[1].likelihoods, scale)),
        )

    def multiplied(self, design: Design, multiplier: Float[Array, " rows"]) -> Estimate:
        """The fit with each independent unit standing for as many copies as its multiplier."""
        weight, extra = design.row_weight * multiplier, design.extra | {"copies": multiplier}
        return replace(self, copies=True)(replace(design, weight=weight, extra=extra))

    def simulate(
        self, design: Design, estimate: Estimate, key: PRNGKeyArray
    ) -> tuple[Float[Array, " rows"], Int[Array, " rows"]]:
        """A new failure time and cause for each row, with new effects."""
        (profile, scaling), (effect_key, key) = self.profile(design), jax.random.split(key)
        model, details = profile.model, estimate.details
        at = model.at(_predictors(model, scaling, estimate))
        drawn = draw_effects(model, details.covariances(details.vector), effect_key)
        eta = _predictors(model, scaling, estimate, drawn) + at.lift - at.shift[:, None]
        if self.subdistribution:
            return subdistribution_failure(design, self.causes[0], at.steps, eta, key)
        return first_failure(design, at.steps, eta, key)

    def expected_events(self, design: Design, estimate: Estimate) -> Float[Array, "rows causes"]:
        """At the predicted effects, with the partial likelihood's own ties and risk sets."""
        profile, scaling = self.profile(design)
        return profile.model.at(_predictors(profile.model, scaling, estimate)).expected.T

    def parameter_count(self, estimate: Estimate, restricted: bool | None = None) -> Int[Array, ""]:
        """A restricted likelihood, by default the method's own, counts no coefficients."""
        chosen = self.method.restricted if restricted is None else restricted
        causes, terms, _ = estimate.details.fitted.coef_slopes.shape
        return estimate.details.vector.size + (1 - chosen) * causes * terms

    def shared(self, design: Design) -> tuple[Self, Design] | None:
        # An adjusted method searches over the coefficients too, so spare ones would slow it.
        if self.spans or self.search_spans or self.method.adjusted or self.relationships:
            return None
        if (wide := roomy(design, neutral=("offset",))) is None:
            return None
        pairs = zip(wide.groups, self.terms, strict=True)
        effects = sum(groups.size * term.structure.size for groups, term in pairs)
        return (self, wide) if len(self.causes) * len(wide.time) * effects <= LIGHT_WORK else None

    def places(self, estimate: Estimate, old: Design, new: Design) -> np.ndarray:
        causes, terms, _ = estimate.details.fitted.coef_slopes.shape
        variances = estimate.values.size - causes * terms
        return places(*[(terms, new.x.shape[1])] * causes, (variances, variances))

    def resized_details(self, estimate: Estimate, old: Design, new: Design) -> CoxFrailtyDetails:
        return estimate.details._replace(fitted=estimate.details.fitted.resized(new))

    def modelled(self, names: Names) -> tuple[Any, ...]:
        """The user's label for each cause that is modelled."""
        return tuple(names.causes[code - 1] for code in self.causes)

    def objective(
        self, likelihoods: Likelihoods, restricted: bool | None = None
    ) -> Float[Array, ""]:
        """The likelihood that the method is built on, or else the one asked for.

        Only a gamma frailty's second-order term is included, as only it is a function of the
        variance alone; a lognormal one's score is not the derivative of its value.
        """
        chosen = self.method.restricted if restricted is None else restricted
        first = chosen * likelihoods.restricted + (1 - chosen) * likelihoods.marginal
        return first + likelihoods.second * self.gamma

    def profile(self, design: Design) -> tuple[AdjustedProfile, Scaling]:
        """The h-likelihood of `design`, and how its covariates were standardised."""
        sets, scaling = risk_sets(design), Scaling.of_bulk(design.x, design.mask)
        weight = design.row_weight

        def of_cause(cause: Int[Array, ""]) -> Partial:
            at_risk = sets
            if self.subdistribution:
                at_risk = subdistribution_sets(design, sets, cause, left_limit=self.left_limit)
            return Partial.of(at_risk, weight * (design.cause == cause), weight, self.ties)

        copies = design.mask * (design.extra.get("copies", weight) if self.copies else 1.0)
        terms = zip_longest(self.terms, design.groups, self.relationships)
        model = Hierarchy(
            each(of_cause, jnp.array(self.causes)),
            scaling.apply(design.x, design.mask),
            jnp.where(design.mask, 0.0 if design.offset is None else design.offset, 0.0),
            tuple(term.arrays(groups, copies, related) for term, groups, related in terms),
            self.gamma,
            design.strata is None and design.entry is None and not self.subdistribution,
            self.copies,
        )
        covariances = Covariances.of(self.terms, design, self.start, self.relationships)
        return AdjustedProfile(model, covariances, self.method, self.spans), scaling

    def _vector_covariance(
        self, root: Root, roots: Bool[np.ndarray, " coordinates"]
    ) -> tuple[Float[Array, "coordinates coordinates"], Bool[Array, ""], Bool[Array, ""]]:
        """The covariance of the variance parameters, and two flags.

        The first says that one of the `roots`, such as a standard deviation, is zero. The second
        says that the likelihood is flat or curves upwards in some direction.
        """
        if not roots.size:
            return jnp.zeros((0, 0)), jnp.array(False), jnp.array(False)
        vector, (_, score, information) = root.point[: roots.size], root.measured
        vanished = roots & (vector == 0)
        # At a second-order estimate the measured score is not zero: take curvature in the variance.
        information += jnp.diag(jnp.where(self.method.second & ~vanished, score / vector, 0.0))
        curvature = Curvature.of(information, ~vanished)
        covariance = curvature.inverse()
        unsure = curvature.is_saddle | (jnp.diag(covariance) > _UNDETERMINED).any()
        return covariance, vanished.any(), unsure

    def _running_away(
        self, covariances: Covariances, vector: Float[Array, " coordinates"]
    ) -> Bool[Array, " reported"]:
        """For each reported variance parameter, whether its term's vector has left all bounds."""
        sizes = [len(term.structure.entries()) for term in self.terms]
        estimated = np.repeat([term.fixed is None for term in self.terms], sizes).astype(bool)
        return jnp.zeros(estimated.size, bool).at[estimated].set(jnp.abs(vector) > FARTHEST)


def _predictors(
    model: Hierarchy,
    scaling: Scaling,
    estimate: Estimate,
    effects: list[Float[Array, "clusters effects"]] | None = None,
) -> Float[Array, "causes rows"]:
    """At the estimated coefficients, with these effects or else the predicted ones."""
    effects = effects or [of_term.mode for of_term in estimate.details.fitted.effects]
    beta = estimate.values[: model.coefficients] * jnp.tile(scaling.scale, model.causes)
    unchanged = tuple(jnp.eye(term.size) for term in model.terms)
    slots = [term.by_slot(v).ravel() for term, v in zip(model.terms, effects, strict=True)]
    return model.unrelated().ingredients(unchanged, jnp.concatenate([*slots, beta])).eta


def on_user_scale(
    likelihoods: Likelihoods, scale: Float[Array, " coefficients"], used: Any = True
) -> Likelihoods:
    """The restricted likelihood integrates over beta, so it depends on the covariates' units.

    A spare coefficient has only the `RIDGE` for information, which is taken out again.
    """
    constant = jnp.where(used, np.log(2 * np.pi) / 2 - jnp.log(scale), np.log(RIDGE) / 2).sum()
    return likelihoods._replace(restricted=likelihoods.restricted + constant)
