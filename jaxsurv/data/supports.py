"""What a model can take in its formula and data. Everything else is refused by name."""

from dataclasses import dataclass

from jaxsurv.core.errors import DataError, listing
from jaxsurv.data.formula.parser import Formula
from jaxsurv.data.outcome import Response


@dataclass(frozen=True)
class Supports:
    """The features that one model handles.

    Attributes:
        model: Its name in messages.
        causes: Several causes of failure.
        unknown: Failures of unknown cause.
        entry: `Surv(start, stop, status)`.
        interval: `Surv(lower, upper, type="interval")`.
        cluster: A `cluster(id)` term in place of the option.
        random: The most random terms, counting `a/b` as two.
        slopes: Random slopes.
        no_events: Data in which nobody fails.
        comparison: `js.compare`, which needs a likelihood.
    """

    model: str
    causes: bool = False
    unknown: bool = False
    entry: bool = False
    interval: bool = False
    strata: bool = False
    offset: bool = False
    cluster: bool = False
    random: int = 0
    slopes: bool = False
    no_events: bool = False
    comparison: bool = True

    def check_formula(self, formula: Formula) -> None:
        """Refuse any part of `formula` that the model would otherwise ignore."""
        outcome, sloped = formula.outcome, any(term.effects != ((),) for term in formula.random)
        unsupported = {
            "unknown causes; see js.missing_cause": outcome
            and outcome.unknown
            and not self.unknown,
            "delayed entry or start-stop rows": outcome and outcome.entry and not self.entry,
            "interval censoring": outcome and outcome.upper and not self.interval,
            "strata()": formula.strata and not self.strata,
            "offset()": formula.offsets and not self.offset,
            "cluster()": formula.cluster and not self.cluster,
            "a random term such as (1 | g)": formula.random and not self.random,
            f"more than {self.random} random terms or levels": len(formula.random) > self.random,
            "a random term with slopes; write (1 | g)": sloped and not self.slopes,
        }
        for feature, is_asked_for in unsupported.items():
            if is_asked_for:
                raise DataError(
                    f"{self.model} does not support {feature}. Given: {formula.text!r}."
                )

    def check_response(self, response: Response, formula: Formula) -> None:
        """Refuse outcomes with no events, or with more causes than the model has."""
        assert formula.outcome is not None
        time, status = formula.outcome.time, formula.outcome.status
        if not response.cause.any() and not self.no_events:
            raise DataError(f"There are no events: {status or time!r} marks every row as censored.")
        if response.cause.any() and not response.causes:
            raise DataError(
                f"Every failure in {status!r} is of unknown cause, so none can be modelled."
            )
        if len(response.causes) > 1 and not self.causes:
            raise DataError(
                f"{self.model} models one kind of event, but {status!r} has the event codes "
                f"{listing(response.causes)}. Write Surv({time}, {status} == "
                f"{response.causes[0]!r}) to model one and censor the others."
            )
