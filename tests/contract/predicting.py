"""The prediction that the tests of every model ask for, so that it is compiled once."""


def rows_and_times(case, fit):
    """Four rows, and two times out of order; no times for a model that has none."""
    times = [share * fit._record.sample.last_time for share in (0.3, 0.1)]
    return case.table()[:40:10], times if case.times else None
