"""Refusing work that would not fit in memory, before it starts."""

import math
from typing import Any

from jfde.support import inputs

MAX_BYTES = 2**33


class TooLargeError(ValueError):
    """Some work would need more memory than `max_bytes`."""


def checked_limit(max_bytes: Any) -> float:
    return max_bytes if max_bytes == math.inf else inputs.positive("max_bytes", max_bytes)


def check(needed: float, limit: float, subject: str, remedy: str) -> None:
    """`subject` is plural, and `remedy` a sentence."""
    if needed > limit:
        raise TooLargeError(
            f"{subject} need about {needed / 2**30:.3g} GiB of memory for this problem, "
            f"above the limit of {limit / 2**30:.3g} GiB. {remedy}"
        )


def check_steps(needed: float, limit: float) -> None:
    check(
        needed,
        limit,
        "So many steps",
        "Use fewer steps, ask for few times with ts=, or raise max_bytes.",
    )
