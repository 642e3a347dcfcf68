"""The benchmarks. Run `python -m bench` at the root of a checkout; README.md here has the methods."""
