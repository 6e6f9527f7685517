"""Carry a frailty model between tight shapes and those that small tables share."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsurv.components.baseline import Baseline
from jaxsurv.components.spline import Spline, resized_spline, roomy_spline
from jaxsurv.components.stratified import Stratified
from jaxsurv.core.design import Design
from jaxsurv.core.shapes import ROWS, columns_for, places, resized
from jaxsurv.families.frailty.effects.base import Effects, Evidence, Frailties
from jaxsurv.families.frailty.effects.law import LawFrailty
from jaxsurv.families.frailty.effects.lognormal import LognormalFrailties
from jaxsurv.families.frailty.effects.normal import NormalFrailties
from jaxsurv.families.frailty.solution import FrailtySolution


def cells(frailties: Frailties, design: Design) -> int:
    """About how many terms one evaluation of the likelihood adds up."""
    rows, slots = len(design.time) * design.n_causes, design.groups[-1].size if design.groups else 0
    if isinstance(frailties, LawFrailty):
        return rows + slots * frailties.law.cost(frailties.most)
    if not isinstance(frailties, LognormalFrailties | NormalFrailties):
        return rows
    by_totals = isinstance(frailties, LognormalFrailties) or frailties.by_totals
    return rows + (slots if by_totals else rows) * frailties.nodes ** sum(frailties.sizes)


def entries(solution: FrailtySolution, terms: int, like: Baseline, length: int) -> np.ndarray:
    """`places` for so many terms and the knots of `like`, in its point or values of this length."""
    runs = [(solution.scaling.scale.size, terms)] * solution.causes
    steps = []
    if isinstance(old := solution.member, Spline) and isinstance(like, Spline):
        steps = [(old.steps.shape[-1], like.steps.shape[-1])] * (solution.causes * solution.strata)
    others = length - sum(size for size, _ in runs + steps)
    return places(*runs, (others, others), *steps)


def resized_solution(solution: FrailtySolution, terms: int, like: Baseline) -> FrailtySolution:
    """The same model with so many terms, and with the room for knots of `like`."""
    at, baseline = entries(solution, terms, like, solution.point.size), solution.baseline
    members = resized_spline(solution.member, like)
    return replace(
        solution,
        point=resized(solution.point, at),
        covariance=resized(solution.covariance, at, at),
        baseline=Stratified(members) if isinstance(baseline, Stratified) else members,
        scaling=solution.scaling.resized(terms),
    )


def roomy_solution(solution: FrailtySolution) -> tuple[FrailtySolution, np.ndarray]:
    """In shared shapes, whatever table it came from; and the `places` of its point's entries."""
    terms, like = columns_for(solution.scaling.scale.size), roomy_spline(solution.member, ROWS)
    at = entries(solution, terms, like, solution.point.size)
    return resized_solution(solution, terms, like), at


def resized_evidence(evidence: Any, slots: list[int], at: np.ndarray) -> Any:
    """What `Frailties.evidence` gave, for so many slots at each level and a point moved by `at`."""
    if not isinstance(evidence, Evidence):
        return evidence and resized_effects(evidence, slots, at)
    totals, slopes = jax.tree.map(lambda a: resized(a, slots[-1]), evidence)
    parents = totals.parents and replace(totals.parents, size=slots[0])
    return Evidence(totals._replace(parents=parents), resized(slopes, None, at))


def resized_effects(levels: Any, slots: list[int], at: np.ndarray) -> tuple[Effects, ...]:
    """The same for `Frailties.effects`."""

    def of_level(effects: Effects, count: int) -> Effects:
        effects = jax.tree.map(lambda a: resized(a, count), effects)
        return effects._replace(known_slopes=resized(effects.known_slopes, ..., at))

    return tuple(map(of_level, levels, slots))
