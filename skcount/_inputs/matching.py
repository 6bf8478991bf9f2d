"""Pair named lag and exposure columns with the targets that their names mention."""

import re
from collections.abc import Sequence


def _mention(name: str, targets: Sequence[str]) -> tuple[int, str] | None:
    """The one target that a column's name mentions, and the rest of the name."""
    # A whole word is the surest sign; failing that, "PremTPL" still mentions "TPL".
    for pattern, shortest, flags in (
        (r"(?<![^\W_]){}(?![^\W_])", 1, re.NOFLAG),
        (r"(?<![^\W_]){}(?![^\W_])", 1, re.IGNORECASE),
        (r"{}(?!\d)", 2, re.NOFLAG),
        (r"{}(?!\d)", 3, re.IGNORECASE),
    ):
        found = {
            j: match
            for j, target in enumerate(targets)
            if len(target) >= shortest
            and (match := re.search(pattern.format(re.escape(target)), name, flags))
        }
        if found:
            j = max(found, key=lambda k: len(targets[k]))
            if all(targets[k] in targets[j] for k in found):
                return j, name[: found[j].start()] + " " + name[found[j].end() :]
            return None
    return None


def arrange(
    names: Sequence[str] | None, n_columns: int, targets: Sequence[str] | None, m: int, what: str
) -> list[list[int]]:
    """Column positions as ``[lag][target]``: by name where names tell, otherwise in order."""
    if not n_columns or n_columns % m:
        raise ValueError(
            f"{what} has {n_columns} columns for {m} targets. Give one column per target "
            "(and, for lags, per period, most recent first)."
        )
    depth = n_columns // m
    in_order = [list(range(lag * m, (lag + 1) * m)) for lag in range(depth)]
    if names is None or targets is None:
        return in_order
    mentions = {i: found for i, name in enumerate(names) if (found := _mention(name, targets))}
    by_target = [[i for i, (k, _) in mentions.items() if k == j] for j in range(m)]
    if all(len(positions) == depth for positions in by_target):
        for positions in by_target:
            numbers = {i: re.search(r"lag\D?(\d+)", mentions[i][1], re.I) for i in positions}
            if all(numbers.values()):
                lag_of = {i: int(found[1]) for i, found in numbers.items() if found}
                positions.sort(key=lag_of.__getitem__)
        return [list(positions) for positions in zip(*by_target, strict=True)]
    for i, (j, _) in mentions.items():
        if i % m != j and names.count(names[i]) == 1:
            raise ValueError(
                f"The columns {list(names)} of {what} cannot be paired with the targets "
                f"{list(targets)}: {names[i]!r} stands in the place of {targets[i % m]!r}. Put "
                "them in the targets' order, or name each after its target."
            )
    return in_order
