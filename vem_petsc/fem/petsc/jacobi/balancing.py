"""The coarse correction of the interface iteration (Mandel's balancing).

Each *zone*, as a rule a connected piece of a subdomain, gives a column of Z: its shares of the
interface dofs, extended into the subdomains. With Q = Z (ZᵀAZ)⁻¹ Zᵀ and P = I - AQ, a
preconditioner N becomes Q + Pᵀ N P. No zone then gets Robin data with a net flux, and information
crosses the whole mesh in one sweep. Z and AZ are stored, so a sweep needs no further solve.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from vem_petsc.fem.petsc.jacobi.decomposition import all_values
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import Exchange, rank_offsets
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# The shift of the coarse matrix, relative to its diagonal. Z may have dependent columns, as for two
# hemispheres, and the shift must then outweigh the rounding.
_REGULARISATION = 1e-8


class Balancing:
    """The coarse problem, which every rank holds whole: it has one unknown for each zone.

    Args:
        layout: How the glued dofs are spread over the ranks.
        is_shared: Whether each of this rank's broken dofs is on the interface.
        dofs: The global glued dof of each broken dof on the interface.
        zones: Its column of Z, in any numbering.
        shares: Its entry there.
        pieces: The piece of every broken dof. No solve couples two pieces.
        extend: Extends the values of broken dofs on the interface into the subdomains.
        product: Multiplies a broken function by each subdomain's own matrix.
        factors: What makes the rows of those matrices as symmetric as they can be.
    """

    def __init__(
        self,
        layout: IndexMap,
        is_shared: Array,
        dofs: Array,
        zones: Array,
        shares: Array,
        pieces: Array,
        extend: Callable[[Array], Array],
        product: Callable[[Array], Array],
        factors: Array | float,
    ) -> None:
        self._comm = comm = layout.comm
        self._row_factors = factors
        owners = np.searchsorted(rank_offsets(comm, layout.size_local), dofs, "right") - 1
        exchange = Exchange(comm, owners)
        rows = exchange.send(dofs) - layout.local_range[0]
        names = all_values(comm, zones)
        count = max(len(names), 1)
        zones = np.searchsorted(names, zones)

        entries = exchange.send(shares), (rows, exchange.send(zones))
        traces = scipy.sparse.csr_array(entries, shape=(rows.max(initial=0) + 1, count))
        seen, weights = (exchange.reply(a[rows]) for a in _padded_rows(comm, traces))

        # In round j, every piece solves with the j-th of the columns that touch it.
        links = all_values(comm, (pieces[is_shared, None] * count + seen)[weights != 0])
        bounds = np.searchsorted(links, np.arange(pieces.max(initial=0) + 2) * count)
        rounds = np.bincount(links // count).max(initial=0)
        places = bounds[:-1, None] + np.arange(rounds)
        touching = (links.take(places, mode="clip") % count)[pieces]
        functions, images = np.zeros((2, len(pieces), rounds))
        for j, is_used in enumerate((places < bounds[1:, None]).T):
            values = np.zeros(len(pieces))
            values[is_shared] = (weights * (seen == touching[is_shared, j, None])).sum(axis=1)
            functions[:, j] = extend(values * is_used[pieces])
            images[:, j] = factors * product(functions[:, j])
        pattern = touching.ravel(), rounds * np.arange(len(pieces) + 1)
        shape = len(pieces), count
        self._basis, self._images = (
            scipy.sparse.csr_array((each.ravel(), *pattern), shape) for each in (functions, images)
        )

        matrix = comm.allreduce(self._basis.T @ self._images)
        matrix.data[~np.isfinite(matrix.data)] = 0  # The subdomain that failed reports it.
        diagonal = matrix.diagonal()
        shift = scipy.sparse.diags(np.where(diagonal == 0, 1, _REGULARISATION * diagonal))
        self._factors = scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(matrix + shift))

    def __call__(self, residual: Array, preconditioner: Callable[[Array], Array]) -> Array:
        """(Q + Pᵀ N P) times a residual, given N. A residual's copies add up to it."""
        residual = self._row_factors * residual
        coarse = self._factors.solve(reduce(self._comm, self._basis.T @ residual))
        fine = preconditioner((residual - self._images @ coarse) / self._row_factors)
        excess = self._factors.solve(reduce(self._comm, self._images.T @ fine), "T")
        return fine + self._basis @ (coarse - excess)


def _padded_rows(comm: MPI.Comm, matrix: scipy.sparse.csr_array) -> tuple[Array, Array]:
    """The columns and the values of each row, filled with zeros to one length on all ranks."""
    sizes = np.diff(matrix.indptr)
    is_entry = np.arange(int(reduce(comm, int(sizes.max(initial=0)), MPI.MAX))) < sizes[:, None]
    columns = np.zeros(is_entry.shape, np.int64)
    values = np.zeros(is_entry.shape)
    columns[is_entry] = matrix.indices
    values[is_entry] = matrix.data
    return columns, values
