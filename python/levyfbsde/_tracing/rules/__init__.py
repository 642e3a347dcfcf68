"""The rules that express NumPy's and SciPy's functions in the operations of a tape."""
