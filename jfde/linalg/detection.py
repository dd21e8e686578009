"""Finding the pattern of a large Jacobian from 5 sqrt(n) products.

The columns are dealt into sqrt(n) groups in five ways, and each group is moved at once. An entry is
kept if its row responds to the group of its column in all five. That misses nothing, and the few
false entries come out as zeros.
"""

import math
from collections.abc import Callable

import numpy as np

from jfde.linalg.jacobians import Sparsity

_HASHES = 3
_MOST_CANDIDATES = 1000  # for each row, on average
_MOST_ENTRIES = 100  # likewise
_NEGLIGIBLE = (0, 1e-6, 1e-3)  # beside a row's largest; a weak mean field need not be factored


def detected(
    responses: Callable[[np.ndarray, int], np.ndarray], size: int, exact: bool = False
) -> Sparsity | None:
    """None if the Jacobian is not sparse. `responses(groups, count)` gives the size of its product
    with irregular numbers in each group of columns, as (count, size). An `exact` pattern
    neglects no entry."""
    count, columns = math.isqrt(size - 1) + 1, np.arange(size)
    hashes = np.random.default_rng(0).integers(count, size=(_HASHES, size))
    coarse, fine = responses(columns // count, count), responses(columns % count, count)
    for share in _NEGLIGIBLE[: 1 if exact else None]:
        floor = share * coarse.max(axis=0)
        counts = (coarse > floor).sum(axis=0) * (fine > floor).sum(axis=0)
        if counts.mean() <= min(_MOST_CANDIDATES, size / 4):
            break
    else:
        return None
    rows, columns = _candidates(floor[:, None] < coarse.T, floor[:, None] < fine.T)
    for groups in hashes:
        responds = responses(groups, count)[groups[columns], rows] > floor[rows] / 4
        rows, columns = rows[responds], columns[responds]
    if len(rows) > _MOST_ENTRIES * size:
        return None
    return Sparsity.of(np.r_[rows, np.arange(size)], np.r_[columns, np.arange(size)], size)


def _candidates(coarse: np.ndarray, fine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse import csr_matrix

    (rows, runs), (size, count) = np.nonzero(coarse), coarse.shape
    which, offsets = csr_matrix(fine)[rows].nonzero()
    columns = runs[which] * count + offsets
    return rows[which][columns < size], columns[columns < size]
