"""The forward equation at given sizes: its settings, its stability and its paths."""
