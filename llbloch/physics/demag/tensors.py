"""Symmetric 3×3 tensors, which are stored as their six components along an array's last axis."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

#: The order of the components: xx, yy, zz, xy, xz, yz.
PAIRS = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)
#: The place in `PAIRS` of each entry of the matrix.
PLACES = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
IDENTITY = np.array([1.0, 1.0, 1.0, 0.0, 0.0, 0.0])


def as_symmetric(matrices: np.ndarray) -> np.ndarray:
    """Returns the symmetric parts of matrices [..., 3, 3], as tensors [..., 6]."""
    rows, columns = np.transpose(PAIRS)
    return (matrices[..., rows, columns] + matrices[..., columns, rows]) / 2


def norms(tensors: np.ndarray) -> np.ndarray:
    """Returns Frobenius's norm of each tensor."""
    multiplicities = np.bincount(PLACES.ravel())
    return np.sqrt(tensors**2 @ multiplicities)


def response(operator: Callable[[np.ndarray], np.ndarray], shares: np.ndarray) -> np.ndarray:
    """Returns the tensors [site, 6] that give an operator's loads, for a u that is one vector times each share."""
    loads = [operator(np.outer(shares, direction)) for direction in np.eye(3)]
    return as_symmetric(np.stack(loads, axis=1))


def block_matrix(
    tensors: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """Returns a sparse matrix of 3×3 blocks, which acts on vectors [point, 3] that are flattened.

    Args:
        tensors: The blocks. Their zeros are not stored, which in a film are four entries of the nine.
        rows: The row of blocks that each one is added to.
        columns: Likewise its column.
        shape: The numbers of rows and columns of blocks.
    """
    block, a, b = np.nonzero((tensors != 0)[:, PLACES])
    row_indices = (3 * rows[block] + a).astype(np.int32)
    column_indices = (3 * columns[block] + b).astype(np.int32)
    entries = tensors[block, PLACES[a, b]], (row_indices, column_indices)
    return scipy.sparse.csr_array(entries, shape=(3 * shape[0], 3 * shape[1]))
