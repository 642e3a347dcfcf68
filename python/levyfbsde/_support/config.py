"""How this copy was built, and where it keeps its C++ library."""

from pathlib import Path

from .. import _core

__version__: str = _core.version


def show_config() -> None:
    """Print the version, the instruction sets, the threading and the compiler.

    `LEVYFBSDE_SIMD`, set before the first use, picks among the available instruction sets.
    """
    print(
        f"levyfbsde        {__version__}",
        f"instruction set  {_core.active_isa()} (available: {', '.join(_core.supported_isas())})",
        f"OpenMP           {'yes' if _core.has_openmp() else 'missing, so threadpoolctl has no effect'}",
        f"threads          {_core.default_threads()}",
        f"compiler         {_core.compiler}",
        sep="\n",
    )


def get_include() -> str:
    """The folder to put on a C++ compiler's include path."""
    return _installed("include")


def get_cmake_dir() -> str:
    """The folder to give CMake as `levyfbsde_DIR`, so that `find_package(levyfbsde)` finds this copy."""
    return _installed("lib/cmake/levyfbsde")


def _installed(relative: str) -> str:
    # Beside the extension, which an editable install keeps apart from the Python sources.
    folder = Path(_core.__file__).parent / relative
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is missing: the C++ library comes with `pip install .`")
    return str(folder)
