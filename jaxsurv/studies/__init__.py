"""Simulation studies: generators, the batched runner and performance measures."""
