"""Any model as a scikit-learn estimator, with scikit-survival's structured `y`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("jaxsurv.sklearn needs: pip install 'jaxsurv[sklearn]'") from error

from jaxsurv.core.design import Design
from jaxsurv.core.errors import DataError
from jaxsurv.data.table import as_frame
from jaxsurv.families.catalogue import model_named
from jaxsurv.prediction.concordance import concordance

__all__ = ["SurvivalEstimator", "outcome"]

_TIME, _EVENT = "_time", "_event"
_RISK_QUANTILES = np.arange(1, 9) / 9


def outcome(event: Any, time: Any) -> np.ndarray:
    """The structured `y` of scikit-survival, from 0/1 or boolean events and their times."""
    event, time = np.asarray(event), np.asarray(time)
    if event.ndim != 1 or event.shape != time.shape:
        raise DataError(f"event and time have the shapes {event.shape} and {time.shape}.")
    if not np.isin(event, (0, 1)).all() or time.dtype.kind not in "iuf":
        raise DataError("The event comes first, and is 0 or 1, or boolean; the time is a number.")
    y = np.empty(len(time), [("event", bool), ("time", float)])
    y["event"], y["time"] = event, time
    return y


@dataclass(frozen=True)
class StepFunction:
    """A survival curve that takes the value `y[k]` from time `x[k]` on."""

    x: np.ndarray
    y: np.ndarray

    def __call__(self, times: Any) -> Any:
        return np.append(1.0, self.y)[np.searchsorted(self.x, times, side="right")]


class SurvivalEstimator(BaseEstimator):
    """A model of one kind of event, for `Pipeline`, `cross_val_score` and `GridSearchCV`.

    Args:
        model: The name of a model function, or any function of a formula and data.
        formula: A right-hand side in the columns of X, which are x0, x1, ... if X is an array.
            By default it is all of them.
        options: The model's own, such as `baseline="weibull"`. Each is an attribute, which
            can be set later, and a grid can search over any.

    Attributes:
        fit_: The `Fit`, with its tables and intervals.
        coef_: Its coefficients as an array.
        unique_times_: The distinct times of the fitted rows.
    """

    def __init__(self, model: str | Callable = "cox", formula: str = ".", **options: Any) -> None:
        self.model = model
        self.formula = formula
        self.__dict__.update(options)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The model, the formula and the options that were given or have been set since."""
        return {k: v for k, v in vars(self).items() if not k.startswith("_") and k[-1] != "_"}

    def set_params(self, **params: Any) -> Self:
        """Change any of them. An option that the model lacks is refused by `fit`."""
        for name in params:
            if name.startswith("_") or name.endswith("_") or hasattr(type(self), name):
                raise DataError(f"{name!r} is not a parameter of SurvivalEstimator.")
        self.__dict__.update(params)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1.0 pickled the options apart from the other parameters."""
        options = state.pop("_options", {})
        super().__setstate__(options | state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `y` is a structured array whose fields are the event, then the time."""
        frame = _frame(X)
        y = _checked(y, len(frame))
        function = self.model if callable(self.model) else model_named(self.model)
        formula = f"Surv({_TIME}, {_EVENT}) ~ {self.formula.strip().removeprefix('~')}"
        options = {k: v for k, v in self.get_params().items() if k not in ("model", "formula")}
        if sample_weight is not None:
            options["weights"] = sample_weight
        data = frame.assign(**{_TIME: y["time"], _EVENT: y["event"]})
        self.fit_ = function(formula, data, **options)
        self.coef_ = self.fit_.coef.to_numpy()
        self.n_features_in_ = frame.shape[1]
        self.feature_names_in_ = frame.columns.to_numpy(dtype=object)
        known = y[np.isfinite(y["time"])]
        self.unique_times_ = np.unique(known["time"])
        self._risk_times = np.quantile(known["time"][known["event"]], _RISK_QUANTILES)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Risk scores, higher for an earlier event.

        A score is the predicted chance of failure, averaged over eight quantiles of the fitted
        event times. So it means the same in every model, and under proportional hazards it ranks
        rows as the linear predictor does.
        """
        check_is_fitted(self)
        return 1 - self._survival(X, self._risk_times).mean(axis=1)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Each row's survival at `unique_times_`: as a function of time, or as a row of numbers."""
        check_is_fitted(self)
        curves = self._survival(X, self.unique_times_)
        if return_array:
            return curves
        return np.array([StepFunction(self.unique_times_, curve) for curve in curves])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of `predict`, over the rows that have a prediction.

        A pair of rows counts with the product of their weights.
        """
        risk = self.predict(X)
        y = _checked(y, len(risk))
        weight = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        if weight.shape != y.shape or not np.all((weight >= 0) & np.isfinite(weight)):
            raise DataError("sample_weight needs a finite number, not negative, for each row of X.")
        known = np.isfinite(risk) & np.isfinite(y["time"]) & (weight > 0)
        if not y["event"][known].any():
            raise DataError("There are no events, so no pair of rows can be compared.")
        rows: Any = (y["time"], y["event"], known, np.zeros((len(y), 0)))
        design = replace(Design(*rows), weight=weight)  # type: ignore[arg-type]
        return concordance(design, y["event"], risk).estimate

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.allow_nan = True
        return tags

    def _survival(self, X: Any, times: np.ndarray) -> np.ndarray:
        frame = _frame(X)
        if not hasattr(X, "columns") and not isinstance(X, dict):
            if frame.shape[1] != self.n_features_in_:
                raise DataError(f"X has {frame.shape[1]} columns, not {self.n_features_in_}.")
            frame.columns = self.feature_names_in_
        table = self.fit_.predict(frame, times, kind="survival")
        return table["estimate"].to_numpy().reshape(len(frame), len(times))


def _frame(X: Any) -> pd.DataFrame:
    if hasattr(X, "columns") or isinstance(X, dict):
        return as_frame(X)
    values = X.toarray() if hasattr(X, "toarray") else np.asarray(X)
    if values.ndim != 2:
        raise DataError(f"X must have rows and columns, not the shape {values.shape}.")
    return pd.DataFrame(values).add_prefix("x")


def _checked(y: Any, rows: int) -> np.ndarray:
    fields: Any = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) != 2 or len(y) != rows:
        raise DataError(
            "y must be a structured array with an event and a time for each row of X. "
            "Make one with jaxsurv.sklearn.outcome(event, time)."
        )
    return outcome(y[fields[0]], y[fields[1]])
