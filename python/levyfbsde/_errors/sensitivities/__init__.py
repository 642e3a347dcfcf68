"""Derivatives of y0, as finite differences on common random numbers."""
