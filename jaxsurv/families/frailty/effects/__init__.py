"""The ways of integrating frailties out of the rows' likelihood, behind one interface.

`base.Frailties` is the interface, and the model with none. `lognormal` and `law` need only each
cluster's events and summed hazard. `normal` takes any row likelihood, by generic quadrature.
"""
