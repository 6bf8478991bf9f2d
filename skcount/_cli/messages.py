"""Numbers to significant digits, and the library's messages in the command's own terms."""

from __future__ import annotations

import math
import re

#: The library names Python's options and functions. In turn, each pattern and what replaces it.
_IN_FLAGS = [
    (r"row \d+ \(index (\d+)\)", r"line \1"),
    (r" of [Xy]\b", ""),
    (r" ?If a scaler or another transformer touched it.*?\)\.", ""),
    (
        r"Impute it .*",
        "Fill it in, leave the column out of --features, or name it in --factors, where missing "
        "is a level.",
    ),
    (
        r"Convert it to numbers \(pandas.*",
        "Correct the cell, check --decimal, or name the column in --factors or --id.",
    ),
    (r"Convert the column to numbers.*", "Correct the cell, or check --decimal."),
    (r"Give both columns one type.*", "Write the keys alike in both files."),
    (r"Keep the ids as integers or text.*", "Store the ids as integers or text."),
    (r'(declare it|make it a factor) with astype\("category"\)', "name it in --factors"),
    (r"\(exposure_col or exposure=\)", "(--exposure)"),
    (r"pass dates and their freq", "give dates and --freq"),
    (r"Drop it from X|(?<=, )(or )?drop it(?=\.)", r"\1leave it out of --features"),
    (r"\. leave", ". Leave"),
    (r"Raise max_iter, or simplify.*", "Use fewer --features, or pass --alpha 1e-4."),
    (r"set alpha above 0", "name the factor in --shrink, or pass --alpha 1e-4"),
    (r" \(or, for zero_intercept, no extra zeros\)", ""),
    (r"set split_periods=True", "pass --split-periods"),
    (r",? or set cov_type=None", ""),
    (r"on=\[\.\.\.\]", "--on"),
    (r"\b(id|time|exposure|start|end|amount)_col\b", r"--\1"),
    (r"\bclaim_(date|type)_col\b", r"--claim-\1"),
    (r"(?<=in )(both )?(smooth|shrink)\b", r"\1--\2"),
    (r"End (a spell that is still open|it) on the last day", "Pass --until with the last day"),
    (r"(out of|--smooth and) (smooth|shrink)\b", r"\1 --\2"),
    (r"(?<![-'\w])freq\b=?", "--freq "),
    (r"--freq  ", "--freq "),
]


def in_flags(message: str) -> str:
    for pattern, replacement in _IN_FLAGS:
        message = re.sub(pattern, replacement, message)
    return message


def significant(value: float, digits: int = 3) -> str:
    """Whole numbers keep all their digits, and nothing but 0 prints as 0."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    if value == 0:
        return "0"
    if not 1e-5 <= abs(value) < 1e15:
        return f"{value:.{digits - 1}e}"
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits - 1}e}"))))
    return f"{value:,.{max(digits - 1 - magnitude, 0)}f}"


def with_interval(value: float, low: float, high: float) -> list[str]:
    """With digits enough to tell the ends apart, as for a relativity per unit of a large number."""
    if not high > low:
        return [significant(value), "", ""]
    share = (high - low) / value if value > 0 else 1.0
    digits = 3 if share > 0.05 else min(2 - math.floor(math.log10(share)), 15)
    return [significant(own, digits) for own in (value, low, high)]
