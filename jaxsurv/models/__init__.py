"""The public model functions. Each describes a `Job`: data, an estimator and a kind of `Fit`."""
