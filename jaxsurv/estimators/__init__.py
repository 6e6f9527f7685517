"""`Design` in, `Estimate` out: whole fits that run under `jit` and `vmap`."""
