"""The coarse correction of the interface iteration (Mandel's balancing).

Each *zone*, as a rule a connected piece of a subdomain, gives a column of Z: its shares of the
interface dofs. With Q = Z (ZᵀSZ)⁻¹ Zᵀ and P = I - SQ, a preconditioner N becomes Q + Pᵀ N P. No
zone then gets Robin data with a net flux, and news crosses the whole mesh in one sweep. Z and SZ
are stored, so a sweep needs no further solve in the subdomains.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from vem_petsc.arrays import Array
from vem_petsc.fem.petsc.jacobi.decomposition import all_values
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import Exchange, rank_offsets
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI

# Of the diagonal. Z may have dependent columns, as for two hemispheres, and the shift must then
# outweigh the error of the inner solves.
_REGULARISATION = 1e-8


class Balancing:
    """The coarse problem, which every rank holds whole: it has one unknown for each zone.

    The arrays have an entry for each of this rank's copies of an interface dof.

    Args:
        layout: How the interface dofs are spread over the ranks.
        dofs: The global interface dof of each copy.
        pieces: The piece of each copy. No solve couples two pieces.
        zones: Its column of Z, in any numbering.
        shares: Its entry there.
        fluxes: Takes values of the copies, and returns each subdomain's own flux at them.
    """

    def __init__(
        self,
        layout: IndexMap,
        dofs: Array,
        pieces: Array,
        zones: Array,
        shares: Array,
        fluxes: Callable[[Array], Array],
    ) -> None:
        self._comm = comm = layout.comm
        owners = np.searchsorted(rank_offsets(comm, layout.size_local), dofs, "right") - 1
        exchange = Exchange(comm, owners)
        rows = exchange.send(dofs) - layout.local_range[0]
        names = all_values(comm, zones)
        count, zones = max(len(names), 1), np.searchsorted(names, zones)

        def summed(columns: Array, values: Array) -> scipy.sparse.csr_array:
            """The matrix that adds up the copies' entries (copies, n)."""
            columns, values = exchange.send(columns), exchange.send(values)
            i, j = np.nonzero(values)
            entries = values[i, j], (rows[i], columns[i, j])
            return scipy.sparse.csr_array(entries, shape=(layout.size_local, count))

        self._basis = summed(zones[:, None], shares[:, None])
        seen, weights = (exchange.reply(a[rows]) for a in _padded_rows(comm, self._basis))

        # In round j, every piece solves with the j-th of the columns that touch it.
        links = all_values(comm, (pieces[:, None] * count + seen)[weights != 0])
        starts, stops = (np.searchsorted(links, (pieces + i) * count) for i in (0, 1))
        rounds = np.bincount(links // count).max(initial=0)
        touching = links.take(starts[:, None] + np.arange(rounds), mode="clip") % count
        responses = np.zeros(touching.shape)
        for j, columns in enumerate(touching.T):
            values = (weights * (seen == columns[:, None])).sum(axis=1)
            responses[:, j] = fluxes(values * (starts + j < stops))
        self._images = summed(touching, responses)

        matrix = comm.allreduce(self._basis.T @ self._images)
        matrix.data[~np.isfinite(matrix.data)] = 0  # The subdomain that failed reports it.
        diagonal = matrix.diagonal()
        shift = scipy.sparse.diags(np.where(diagonal == 0, 1, _REGULARISATION * diagonal))
        self._factors = scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(matrix + shift))

    def __call__(self, jump: Array, preconditioner: Callable[[Array], Array]) -> Array:
        """(Q + Pᵀ N P) times a jump, given N."""
        coarse = self._factors.solve(reduce(self._comm, self._basis.T @ jump))
        fine = preconditioner(jump - self._images @ coarse)
        excess = self._factors.solve(reduce(self._comm, self._images.T @ fine), "T")
        return fine + self._basis @ (coarse - excess)


def _padded_rows(comm: MPI.Comm, matrix: scipy.sparse.csr_array) -> tuple[Array, Array]:
    """The columns and the values of each row, filled with zeros to one length on all ranks."""
    sizes = np.diff(matrix.indptr)
    is_entry = np.arange(int(reduce(comm, int(sizes.max(initial=0)), MPI.MAX))) < sizes[:, None]
    columns, values = np.zeros(is_entry.shape, np.int64), np.zeros(is_entry.shape)
    columns[is_entry], values[is_entry] = matrix.indices, matrix.data
    return columns, values
