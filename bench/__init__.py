"""The benchmarks. Run `python -m bench` at the root of a checkout; docs/performance.md has the methods."""
