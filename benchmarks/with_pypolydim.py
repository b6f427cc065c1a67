"""The model problem in pypolydim, on our polygons.

Its whole-mesh assembler calls Python for each coefficient at each point, and is fastest at
k = 1 only. Above, a Python loop over its C++ local spaces is faster. We try both at k = 1.
"""

import math

import model
import numpy as np
import scipy.sparse
from petsc4py import PETSc
from pypolydim import gedim, polydim

tools = polydim.pde_tools
spaces = tools.local_space_pcc_2_d
Manager = tools.do_fs.DOFsManager
Projection = polydim.vem.pcc.ProjectionTypes
TOLERANCES = 1e-12, 1e-14


def create_mesh(ours):
    """A copy of our mesh, with marker 1 on the boundary. The storage must outlive its accessor."""
    rings = ours.topology.connectivity(2, 0)
    points = ours.geometry.x.T
    cells = [rings.links(cell).astype(np.int32) for cell in range(rings.num_nodes)]
    edges = gedim.MeshUtilities.compute_mesh2_d_cell1_ds(points, cells)
    storage = gedim.MeshMatrices()
    msh = gedim.MeshMatricesDAO(storage)
    gedim.MeshUtilities.fill_mesh2_d(points, edges.cell1_ds, edges.cell2_ds, msh)
    uses = np.bincount(np.concatenate([cell[1] for cell in edges.cell2_ds]))
    ends = edges.cell1_ds
    for edge in np.flatnonzero(uses == 1):
        msh.cell1_d_set_marker(edge, 1)
        for vertex in ends[:, edge]:
            msh.cell0_d_set_marker(vertex, 1)
    return msh, storage


class Discretization:
    """The cells' geometry and the numbering of the unknowns."""

    def __init__(self, msh, k):
        settings = gedim.GeometryUtilitiesConfig()
        settings.tolerance1_d, settings.tolerance2_d = TOLERANCES
        self.mesh = msh
        self.utilities = gedim.GeometryUtilities(settings)
        self.element = spaces.create_reference_element(spaces.MethodTypes.vem_pcc, k)
        self.geometry = tools.mesh.pde_mesh_utilities.compute_mesh_2_d_geometry_data(
            self.utilities, msh, spaces.mesh_geometric_data_configiguration(self.element)
        )
        Boundary = Manager.MeshDOFsInfo.BoundaryInfo
        kinds = {
            0: Boundary(Boundary.BoundaryTypes.none),
            1: Boundary(Boundary.BoundaryTypes.strong),
        }
        kinds[1].marker = 1
        self.dofs = Manager().create_do_fs_2_d(
            spaces.set_mesh_do_fs_info(self.element, msh, kinds),
            tools.mesh.MeshMatricesDAO_mesh_connectivity_data(msh),
        )

    def cells(self):
        """Each cell's local space, its free dofs, and their global numbers."""
        indices = Manager().compute_cells_do_fs_indices(self.dofs, 2)
        pairs = zip(indices.cells_do_fs_local_index, indices.cells_do_fs_global_index, strict=True)
        for cell, (free, numbers) in enumerate(pairs):
            space = spaces.create_local_space(*TOLERANCES, self.geometry, cell, self.element)
            yield space, np.array(free), np.array(numbers)

    def matrix(self, values, rows, columns):
        """A sparse matrix from its entries."""
        return scipy.sparse.csr_array((values, (rows, columns)), (self.dofs.number_do_fs,) * 2)


def assemble_whole(d):
    """With the library's own assembler."""
    assembler = tools.assembler_utilities.pcc_2_d
    mesh = (d.utilities, d.mesh, d.geometry)
    entries = assembler.assemble_elliptic_operator(
        *mesh,
        *(d.dofs, d.dofs, d.element, d.element),
        lambda x, y, z: [1 + x * y, 0, 0, 0, 1 + x * y, 0, 0, 0, 0],
        lambda x, y, z: [0, 0, 0],
        lambda x, y, z: 1.0,
    ).operator_dofs
    b = assembler.assemble_source_term(
        *mesh, d.dofs, d.element, d.element, lambda x, y, z: model.load(x, y, math)
    )
    return d.matrix(entries.values, entries.rows, entries.cols), b


def assemble_by_cells(d):
    """With a loop over the local spaces."""
    values = []
    rows = []
    columns = []
    b = np.zeros(d.dofs.number_do_fs)
    for space, free, numbers in d.cells():
        rule = spaces.internal_quadrature(d.element, space)
        x, y, _ = rule.points
        w = rule.weights
        v = spaces.basis_functions_values(d.element, space, Projection.pi0k)
        dx, dy = spaces.basis_functions_derivative_values(d.element, space)
        kappa = w * (1 + x * y)
        local = (dx.T * kappa) @ dx + (dy.T * kappa) @ dy + (v.T * w) @ v
        local += kappa.sum() / w.sum() * spaces.stabilization_matrix(d.element, space)
        b[numbers] += ((w * model.load(x, y, np)) @ v)[free]
        values.append(local[free][:, free].ravel())
        rows.append(numbers.repeat(len(free)))
        columns.append(np.tile(numbers, len(free)))
    return d.matrix(*map(np.concatenate, (values, rows, columns))), b


def error(d, A, b):
    """The L² error of the solution, with a quadrature of degree 2k."""
    csr = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data
    matrix = PETSc.Mat().createAIJ(A.shape, csr=csr, comm=PETSc.COMM_SELF)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    x, right_side = matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    right_side.array[:] = b
    ksp.solve(right_side, x)
    u = x.array
    total = 0.0
    for space, free, numbers in d.cells():
        rule = spaces.internal_quadrature(d.element, space)
        uh = spaces.basis_functions_values(d.element, space, Projection.pi0k)[:, free] @ u[numbers]
        total += rule.weights @ (uh - model.exact(*rule.points[:2], np)) ** 2
    return math.sqrt(total)


def run(msh, k):
    """Assemble in the fastest way."""
    times = {}
    with model.timed(times, "setup"):
        d = Discretization(msh[0], k)
    for assemble in [assemble_whole] * (k == 1) + [assemble_by_cells]:
        with model.timed(times, assemble):
            A, b = assemble(d)
    return {"seconds": times.pop("setup") + min(times.values()), "error": error(d, A, b)}
