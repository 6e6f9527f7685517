"""Speed and memory beside peer packages. Run `python -m benchmarks`."""
