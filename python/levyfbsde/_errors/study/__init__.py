"""Strong errors of several discretisations, measured on common noise."""
