"""The coarse level of the interface iteration: Mandel's balancing domain decomposition.

A *zone* is a set of cells in which the solution can shift by a constant at little cost in energy.
Usually it is a *piece*, which is a connected component of a subdomain. Each zone gives one column
of the coarse basis Z. On the interface, the column holds the zone's weights in a partition of
unity, called its *shares*. Solves without a load extend the column into the subdomains.

With Q = Z (ZᵀAZ)⁻¹ Zᵀ and P = I - AQ, a preconditioner N becomes Q + Pᵀ N P. Then no zone gets
Robin data with a net flux, and information crosses the whole mesh in one sweep. Z and AZ are
stored, so the coarse level adds no subdomain solve to a sweep.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from vem_petsc.fem.petsc.jacobi.decomposition import all_values
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import Exchange, rank_offsets
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# The shift of the coarse matrix, relative to its diagonal. Z may have dependent columns, as for two
# hemispheres, and the shift must then outweigh the rounding.
_REGULARISATION = 1e-8

_Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class InterfaceCopies:
    """This rank's broken dofs that are on the interface; see `decomposition` and `interface`.

    Attributes:
        is_shared: Whether each owned broken dof is on the interface. The other arrays have an entry
            for each such copy.
        glued_dofs: The global glued dof of which it is a copy.
        zones: The zone of the copy, in any numbering.
        shares: The copy's share of its dof, which is the entry of Z in the column of the zone.
    """

    is_shared: Array
    glued_dofs: Array
    zones: Array
    shares: Array


class _Traces(NamedTuple):
    """The rows of Z on the interface. Each row is padded with zeros to the same length.

    Attributes:
        num_columns: The number of columns of Z.
        columns: (copies, length), the columns of the entries in the row of each copy's dof.
        values: (copies, length), those entries.
    """

    num_columns: int
    columns: Array
    values: Array


class Balancing:
    """The coarse problem, which has one unknown for each zone. Every rank holds the whole of it.

    Args:
        layout: How the glued dofs are spread over the ranks.
        copies: The broken dofs on the interface.
        pieces: The piece of every owned broken dof. No subdomain solve couples two pieces.
        extend: Extends the values of a broken function on the interface into the subdomains.
        product: Multiplies a broken function by the subdomains' matrices.
        row_factors: Factors for the rows that make those matrices as symmetric as they can be.
    """

    def __init__(
        self,
        layout: IndexMap,
        copies: InterfaceCopies,
        pieces: Array,
        extend: _Operator,
        product: _Operator,
        row_factors: Array | float,
    ) -> None:
        self._comm = layout.comm
        self._row_factors = row_factors
        is_shared = copies.is_shared
        traces = _traces(layout, copies)
        columns, is_used = _schedule(self._comm, traces, pieces, is_shared)

        # Pieces are not coupled, so in each round every piece extends a column of its own.
        num_dofs, num_rounds = columns.shape
        Z, AZ = np.zeros((2, num_dofs, num_rounds))
        for j in range(num_rounds):
            is_in_column = traces.columns == columns[is_shared, j, None]
            trace = np.zeros(num_dofs)
            trace[is_shared] = (traces.values * is_in_column).sum(axis=1)
            Z[:, j] = extend(trace * is_used[pieces, j])
            AZ[:, j] = row_factors * product(Z[:, j])

        indices = columns.ravel()
        indptr = num_rounds * np.arange(num_dofs + 1)
        shape = num_dofs, traces.num_columns
        self._Z = scipy.sparse.csr_array((Z.ravel(), indices, indptr), shape)
        self._AZ = scipy.sparse.csr_array((AZ.ravel(), indices, indptr), shape)
        self._coarse_lu = _factorize(self._comm.allreduce(self._Z.T @ self._AZ))

    def __call__(self, residual: Array, preconditioner: _Operator) -> Array:
        """Apply Q + Pᵀ N P to a broken residual, whose copies add up to the true residual."""
        residual = self._row_factors * residual
        coarse = self._coarse_lu.solve(reduce(self._comm, self._Z.T @ residual))
        fine = preconditioner((residual - self._AZ @ coarse) / self._row_factors)
        coarse_part_of_fine = self._coarse_lu.solve(reduce(self._comm, self._AZ.T @ fine), "T")
        return fine + self._Z @ (coarse - coarse_part_of_fine)


def _traces(layout: IndexMap, copies: InterfaceCopies) -> _Traces:
    """Collect each interface row of Z on the rank that owns its dof, and send it to every copy."""
    comm = layout.comm
    owners = np.searchsorted(rank_offsets(comm, layout.size_local), copies.glued_dofs, "right") - 1
    exchange = Exchange(comm, owners)
    rows = exchange.send(copies.glued_dofs) - layout.local_range[0]

    all_zones = all_values(comm, copies.zones)
    num_columns = max(len(all_zones), 1)
    shares = exchange.send(copies.shares)
    columns = exchange.send(np.searchsorted(all_zones, copies.zones))
    shape = rows.max(initial=0) + 1, num_columns
    owned_rows = scipy.sparse.csr_array((shares, (rows, columns)), shape=shape)

    columns, values = _padded_rows(comm, owned_rows)
    return _Traces(num_columns, exchange.reply(columns[rows]), exchange.reply(values[rows]))


def _schedule(
    comm: MPI.Comm, traces: _Traces, pieces: Array, is_shared: Array
) -> tuple[Array, Array]:
    """Plan the rounds of solves. In round j, each piece extends the j-th column that touches it.

    Returns:
        Two arrays. The first, (broken dofs, rounds), holds the column that each dof's piece
        extends. The second, (pieces, rounds), says whether a piece has any column left. Where it
        has none, the entry of the first array is arbitrary.
    """
    # A pair of a piece and a column that touches it is coded as piece * num_columns + column.
    num_columns = traces.num_columns
    codes = pieces[is_shared, None] * num_columns + traces.columns
    pairs = all_values(comm, codes[traces.values != 0])

    offsets = np.searchsorted(pairs, np.arange(pieces.max(initial=0) + 2) * num_columns)
    num_rounds = np.bincount(pairs // num_columns).max(initial=0)
    places = offsets[:-1, None] + np.arange(num_rounds)
    columns_of_pieces = pairs.take(places, mode="clip") % num_columns
    return columns_of_pieces[pieces], places < offsets[1:, None]


def _factorize(matrix: scipy.sparse.sparray) -> scipy.sparse.linalg.SuperLU:
    """The LU factors of the regularised coarse matrix."""
    matrix.data[~np.isfinite(matrix.data)] = 0  # A failed subdomain reports its own error.
    diagonal = matrix.diagonal()
    shift = scipy.sparse.diags(np.where(diagonal == 0, 1, _REGULARISATION * diagonal))
    return scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(matrix + shift))


def _padded_rows(comm: MPI.Comm, matrix: scipy.sparse.csr_array) -> tuple[Array, Array]:
    """The columns and the values of each row, padded with zeros to one length on all ranks."""
    lengths = np.diff(matrix.indptr)
    longest = int(reduce(comm, int(lengths.max(initial=0)), MPI.MAX))
    is_entry = np.arange(longest) < lengths[:, None]
    columns = np.zeros(is_entry.shape, np.int64)
    values = np.zeros(is_entry.shape)
    columns[is_entry] = matrix.indices
    values[is_entry] = matrix.data
    return columns, values
