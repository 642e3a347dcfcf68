"""Each module here is a section of the report, with a function `measure(workload)` that yields its rows."""

TITLES = {
    "tolerance": "Time to a tolerance",
    "paths": "Barriers, path payoffs, sensitivities and general jumps",
    "wave": "`wave` against Numba and NumPy",
    "variance": "Accuracy for the time spent",
    "libraries": "Against other libraries",
    "simulators": "Against other simulators",
    "steps": "Steps and general jumps",
    "tables": "Market data",
    "series": "Series",
    "sizes": "Laws of sizes",
    "coverage": "How often the stated error holds",
    "rough": "Rough problems",
    "errors": "Bounds, checks and time limits",
    "dimensions": "Many dimensions",
    "structure": "Hard problems in several dimensions",
    "dense": "Solutions that couple all components",
    "scaling": "Large runs",
    "embedding": "C++",
    "dask": "Dask",
    "kernels": "Instruction sets, and the limit",
}
