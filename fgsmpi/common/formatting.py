"""Numbers with their errors, and rows of text in columns."""

import math
from collections.abc import Sequence
from typing import Any


def with_error(value: Any, error: float) -> str:
    """The value to the error's second digit."""
    size = float(abs(value))
    if not (math.isfinite(error) and math.isfinite(size)) or error <= 1e-14 * size or error == 0:
        return f"{value:.10g}" if error == 0 else f"{value:.10g} ± {error:.2g}"
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= 10:
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    return f"{value:.{max(math.floor(math.log10(size or error)) + decimals, 0)}e} ± {error:.1e}"


def method_error_text(own: float, error_bar: float) -> str:
    """The method's error, marked if it is the larger of the two."""
    return "unknown" if math.isnan(own) else f"{own:.2g}" + " ◀ larger" * bool(own > error_bar)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def as_text(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics, or hiding it from a legend."""
    return text.replace("$", r"\$").lstrip("_") or text
