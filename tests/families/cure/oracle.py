"""The mixture likelihood written out in NumPy, in the parameters that `tidy()` reports."""

import numpy as np
from scipy import stats


def tidy_values(fit):
    """The estimates by "part/term", and their standard errors."""
    tidy = fit.tidy()
    names = [f"{part}/{term}" for part, term in zip(tidy.part, tidy.term, strict=True)]
    return dict(zip(names, tidy.estimate, strict=True)), tidy.std_error.to_numpy()


def linear(values, part, table):
    """The linear predictor of one part."""
    terms = {k.split("/")[1]: v for k, v in values.items() if k.startswith(f"{part}/")}
    columns = table.assign(Intercept=1.0)
    return sum((v * columns[k].to_numpy() for k, v in terms.items()), np.zeros(len(table)))


def latency(values, cause, table, family, effect=0.0):
    """SciPy's law of the failure time of each row that is bound to fail from `cause`."""
    log_rate = values[f"baseline:{cause}/log_rate"] + linear(values, f"latency:{cause}", table)
    log_rate = log_rate + effect + np.asarray(table.get("shift", 0.0))
    shape = values.get(f"baseline:{cause}/shape", 1.0)
    own_shape = shape * np.exp(linear(values, f"shape:{cause}", table))
    if family == "gamma":
        return stats.gamma(own_shape, scale=np.exp(-log_rate))
    return stats.weibull_min(own_shape, scale=np.exp(-log_rate / shape))


def by_row(values, table, family="weibull", on_latency=0.0, on_incidence=0.0):
    """Each row's likelihood, and its probability of surviving to entry."""
    odds = [np.exp(linear(values, f"incidence:{j}", table) + on_incidence) for j in (1, 2)]
    laws = [latency(values, j, table, family, on_latency) for j in (1, 2)]
    time, entry = table.time.to_numpy(), np.asarray(table.get("start", 0.0))

    def survival(at):
        return 1 + odds[0] * laws[0].sf(at) + odds[1] * laws[1].sf(at)

    outcomes = [survival(time), odds[0] * laws[0].pdf(time), odds[1] * laws[1].pdf(time)]
    total = 1 + odds[0] + odds[1]
    return np.choose(table.cause.to_numpy(), outcomes) / total, survival(entry) / total


def loglik(values, table, family="weibull"):
    """Conditional on survival to the column `start`, and weighted by `count`, if they exist."""
    outcome, entered = by_row(values, table, family)
    return np.sum(np.asarray(table.get("count", 1.0)) * np.log(outcome / entered))


def assert_maximises(fit, function, tolerance=1e-4):
    """The fit has the value, zero score and inverse curvature of `function` at its estimates."""
    values, errors = tidy_values(fit)
    point, steps = np.array(list(values.values())), np.diag(2e-3 * errors)

    def at(move):
        return function(dict(zip(values, point + move, strict=True)))

    centre, up, down = at(0), *(np.array([at(sign * a) for a in steps]) for sign in (1, -1))
    bends = np.diag(up + down - 2 * centre)
    for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
        both = at(steps[i] + steps[j]) + at(-steps[i] - steps[j]) - 2 * centre
        bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
    np.testing.assert_allclose(fit.loglik, centre, atol=tolerance**2 * 100)
    np.testing.assert_allclose((up - down) / 4e-3, 0, atol=tolerance)
    np.testing.assert_allclose(2e-3 * np.sqrt(np.diag(np.linalg.inv(-bends))), 1, rtol=tolerance)
