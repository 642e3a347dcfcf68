"""Each C++ file includes the standard headers that it uses.

One standard library's headers include others, so a file that lacks one can build here and fail with MSVC.
"""

import functools
import re
from pathlib import Path

CPP = Path(__file__).parents[2] / "cpp"

# Left out are the names that every container's header must bring, such as size_t, move and pair.
NAMES = {
    "algorithm": """all_of any_of clamp copy copy_n equal fill fill_n find_if is_sorted lower_bound max
        max_element min min_element minmax minmax_element remove_if sort transform unique upper_bound""",
    "bit": "bit_cast countr_zero popcount rotl",
    "cmath": """cbrt ceil copysign cos cosh erf erfc exp exp2 expm1 floor fmod hypot isfinite isinf isnan
        isnormal ldexp lerp lgamma llround log log1p log2 lround nextafter pow rint round sin sinh sqrt tan
        tanh tgamma""",
    "cstdint": "int32_t int64_t uint8_t uint16_t uint32_t uint64_t uintptr_t",
    "cstdio": "fprintf printf",
    "cstdlib": "getenv",
    "cstring": "memcmp memcpy memset",
    "fstream": "ifstream ofstream",
    "functional": "function greater greater_equal less not_fn plus",
    "iomanip": "setprecision",
    "iterator": "back_inserter",
    "limits": "numeric_limits",
    "memory": "enable_shared_from_this make_shared make_unique shared_ptr unique_ptr",
    "mutex": "scoped_lock unique_lock",
    "numeric": "accumulate inner_product iota lcm partial_sum reduce transform_reduce",
    "optional": "nullopt",
    "sstream": "ostringstream",
    "stdexcept": "domain_error invalid_argument logic_error range_error runtime_error",
    "string": "getline to_string",
    "tuple": "tie",
    "utility": "cmp_equal cmp_less exchange",
}
NAMESAKES = """array atomic chrono complex condition_variable deque filesystem map mutex numbers optional set
    span string string_view thread tuple unordered_map variant vector"""
HEADERS = {name: header for header, names in NAMES.items() for name in names.split()}
HEADERS |= {name: name for name in NAMESAKES.split()}


def code(file):
    return re.sub(r"//.*", "", file.read_text(encoding="utf-8"))


@functools.cache
def included(file):
    """By the file itself, or by those of the project's headers that it includes."""
    text = code(file)
    paths = [
        folder / name
        for name in re.findall(r'#include "(.+)"', text)
        for folder in (file.parent, CPP / "src", CPP / "include")
    ]
    return set(re.findall(r"#include <(\w+)>", text)).union(*map(included, filter(Path.exists, paths)))


def test_no_file_relies_on_what_a_standard_header_happens_to_include():
    missing = {
        f"{file.relative_to(CPP).as_posix()} lacks <{HEADERS[name]}>"
        for file in CPP.rglob("*.[ch]pp")
        for name in re.findall(r"std::(?:ranges::)?(\w+)", code(file))
        if name in HEADERS and HEADERS[name] not in included(file)
    }
    assert not missing, "\n".join(sorted(missing))
