"""The package's public names and signatures as plain data. As a script, it prints them as JSON."""

import dataclasses
import inspect
import json

import levyfbsde as lf

OPERATORS = ("add", "mul", "rmul", "neg", "len", "iter", "getitem", "bool")


def parameters(function):
    """The name, kind and default of each, where a default of None marks one that is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _returned_classes():
    """Those that users meet only as results."""
    gamma = lf.Gamma(1, 4)
    problem = lf.FBSDE(gamma.process(1), terminal=lambda x: x)
    solution, report = lf.solve(problem, tol=0.1, rng=1), lf.check(problem)
    return {
        "Measure.sample()": type(gamma.sample(1, 1, 1)),
        "Measure + Measure": type(gamma + gamma),
        "-Measure": type(-gamma),
        "Solution.error": type(solution.error),
        "Solution.simulate()": type(solution.simulate(1)),
        "check()": type(report),
        "check().findings[0]": type(report.findings[0]),
    }


def public_names():
    """The parameters of what can be called, and None for anything else."""
    names = {}
    for name, thing in ({name: getattr(lf, name) for name in lf.__all__} | _returned_classes()).items():
        names[name] = parameters(thing) if inspect.isfunction(thing) else None
        if not inspect.isclass(thing):
            continue
        bases = [base for base in thing.__mro__[1:-1] if base.__module__ == "builtins" or base is lf.Measure]
        names |= {f"{name} is a {base.__name__}": None for base in bases}
        if issubclass(thing, BaseException):
            continue
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        # Users cannot call a class that requires a private field.
        if name in lf.__all__ and all(hasattr(thing, field) for field in fields if field.startswith("_")):
            names[name] = parameters(thing)
        for member in (*fields, *dir(thing)):
            if not member.startswith("_"):
                value = getattr(thing, member, None)
                names[f"{name}.{member}"] = parameters(value) if inspect.isfunction(value) else None
            elif member.strip("_") in OPERATORS:
                names[f"{name}.{member}"] = None
    return names


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(public_names().items()))
    print("{", ",\n".join(lines), "}", sep="\n")
