"""Lévy measures: what all can do, the named families, and the user's own."""
