"""Pair named lag and exposure columns with the targets that their names mention."""

import re
from collections.abc import Sequence

_LAG = re.compile(r"lag\D?(\d+)", re.IGNORECASE)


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


def mentions_any(names: Sequence[str], targets: Sequence[str]) -> bool:
    return any(_mention(name, targets) for name in names)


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
    if names is None:
        return in_order
    mentions = {i: _mention(name, targets or ()) for i, name in enumerate(names)}
    owner = {i: found[0] for i, found in mentions.items() if found}
    rests = [found[1] if (found := mentions[i]) else name for i, name in enumerate(names)]
    numbers = {i: int(lag[1]) for i, rest in enumerate(rests) if (lag := _LAG.search(rest))}
    by_target = [[i for i in owner if owner[i] == j] for j in range(m)]
    if any(len(positions) != depth for positions in by_target):
        for i, j in owner.items():
            if targets and i % m != j and names.count(names[i]) == 1:
                raise ValueError(
                    f"The columns {list(names)} of {what} cannot be paired with the targets "
                    f"{list(targets)}: {names[i]!r} stands in the place of {targets[i % m]!r}. Put "
                    "them in the targets' order, or name each after its target."
                )
        by_target = [list(range(j, n_columns, m)) for j in range(m)]
        if depth > 1 and len(numbers) == n_columns and not owner:
            by_target = _by_stem(names, m) or by_target
    for positions in by_target:
        if all(i in numbers for i in positions):
            positions.sort(key=numbers.__getitem__)
            if len({numbers[i] for i in positions}) < depth:
                raise ValueError(
                    f"The columns {[names[i] for i in positions]} of {what} fall to one target, "
                    "but repeat a lag. List all targets of the last period first, or give a dict "
                    "from each target to its columns."
                )
    return [list(positions) for positions in zip(*by_target, strict=True)]


def _by_stem(names: Sequence[str], m: int) -> list[list[int]] | None:
    """Names that differ only in their lag, grouped in order; None unless ``m`` equal groups."""
    groups: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        groups.setdefault(_LAG.sub("", name), []).append(i)
    even = all(len(group) * m == len(names) for group in groups.values())
    return list(groups.values()) if even else None
