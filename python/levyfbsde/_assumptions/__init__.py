"""The paper's error bound, and a numerical probe of the assumptions under which it holds."""

from .bound import error_bound
from .checking import check

__all__ = ["check", "error_bound"]
