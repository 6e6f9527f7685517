"""From the random terms and options of `frailty` to the way that its frailties are integrated."""

from typing import Any

import numpy as np

from jaxsurv.components.compound_poisson import CompoundPoisson
from jaxsurv.components.covariance import Unstructured
from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.components.laws import LAWS, Lognormal
from jaxsurv.core.errors import DataError, DataWarning, check_choice, check_count, warn
from jaxsurv.data.clusters import require_nesting
from jaxsurv.data.padding import bucket
from jaxsurv.data.prepare import Prepared
from jaxsurv.families.frailty.effects.base import Frailties
from jaxsurv.families.frailty.effects.law import LawFrailty
from jaxsurv.families.frailty.effects.lognormal import LognormalFrailties
from jaxsurv.families.frailty.effects.lognormal_integral import RULES
from jaxsurv.families.frailty.effects.normal import NormalFrailties
from jaxsurv.fitting.baselines import spelled
from jaxsurv.fitting.own_parts import adopted
from jaxsurv.likelihoods.normal_effects import MOST_NODES, check_effects, check_grid

MOST_SERIES_TERMS = 30_000_000
COVARIANCES = ("shared", "independent", "unstructured")


def choose_frailties(
    data: Prepared, distribution: Any, covariance: str, quadrature: str, nodes: int, aft: bool
) -> Frailties:
    """The quickest integration that suits the model."""
    law = _law(distribution)
    check_choice("covariance", covariance, COVARIANCES)
    check_choice("quadrature", quadrature, (*RULES, "laplace"))
    nodes = check_count("nodes", nodes, 1, MOST_NODES)
    design, random = data.design, data.coding.random
    require_nesting(random, design)
    if covariance != "shared" and (design.n_causes == 1 or not random):
        raise DataError(
            f"covariance={covariance!r} gives each cause its own effect, so it needs several "
            "causes and a random term. For independent slopes, write (1 | g) + (0 + x | g)."
        )
    if not random:
        if law is not None:
            message = "The model has no frailty, so distribution= has no effect"
            warn(f"{message}. To have one, add a term such as (1 | id).", DataWarning)
        return Frailties()
    sloped = any(data.coding.names.slopes)
    if sloped and design.n_causes > 1:
        raise DataError("frailty has no random slopes with several causes; use js.cox_frailty.")
    if law is not None:
        if len(random) > 1 or sloped or covariance != "shared" or design.upper is not None:
            raise DataError(
                f"A {law.describe()} frailty is one shared term, (1 | g), with exact or right-"
                "censored times. For nesting, slopes, intervals or an effect for each cause, use "
                "distribution='lognormal'."
            )
        if quadrature != "adaptive":
            raise DataError(f"A {law.describe()} frailty has exact integrals, and no quadrature=.")
        return LawFrailty(law, _most_events(law, data) if law.whole_counts else 0)

    by_totals = not (sloped or aft or design.upper is not None)
    if by_totals and len(random) <= 2 and covariance == "shared":
        rule = ("adaptive", 1) if quadrature == "laplace" else (quadrature, nodes)
        return LognormalFrailties(len(random), *rule)
    if quadrature != "adaptive":
        raise DataError(
            f"quadrature={quadrature!r} applies to one or two random intercepts on the hazard. "
            "This model needs quadrature='adaptive'."
        )
    causes = 1 if covariance == "shared" else design.n_causes
    block = 1 if covariance == "independent" else None
    structures = tuple(Unstructured(causes * len(term.effects.names), block) for term in random)
    effects = sum(structure.size for structure in structures)
    check_effects(effects, "Use fewer, or js.cox_frailty.")
    check_grid(causes * design.groups[-1].size if by_totals else len(design.time), effects, nodes)
    intercepts = tuple(term.intercept for term in random)
    return NormalFrailties(structures, intercepts, nodes, causes, by_totals)


def _law(distribution: Any) -> FrailtyLaw | None:
    """None stands for normal effects, which have their own integrals."""
    if isinstance(distribution, FrailtyLaw):
        return adopted(distribution)
    if isinstance(distribution, type) and issubclass(distribution, FrailtyLaw):
        raise DataError(f"Give start values, as in distribution={distribution.__name__}(...).")
    name = spelled(distribution, {"log-normal": "lognormal", "stable": "positive-stable"})
    laws: dict[str, type[FrailtyLaw]] = {**LAWS, "compound-poisson": CompoundPoisson}
    check_choice("distribution", name, tuple(laws))
    return None if laws[name] is Lognormal else laws[name]()


def _most_events(law: FrailtyLaw, data: Prepared) -> int:
    """A bound on a cluster's events, with room for those of a simulated table like this one."""
    design, name = data.design, law.describe()
    weight = np.asarray(design.mask) * (1.0 if design.weight is None else design.weight)
    if (fractional := weight != np.round(weight)).any():
        raise DataError(
            f"A {name} frailty needs whole weights, which count copies of a row, but they are not "
            f"in {data.at(fractional)}. The gamma and lognormal frailties take any."
        )
    clusters = design.groups[0]
    rows, events = (
        int(np.bincount(clusters.code, values).max())
        for values in (weight, weight * (design.cause != 0))
    )
    most = min(bucket(min(rows, 2 * events + 8), 4), law.count_limit)
    if events > most or clusters.size * law.cost(most) > MOST_SERIES_TERMS:
        raise DataError(
            f"A cluster has {events:,} events, which is too many for a {name} frailty: the limit "
            f"is {law.count_limit:,}, or fewer with many clusters. The gamma and lognormal "
            "frailties have none."
        )
    return most
