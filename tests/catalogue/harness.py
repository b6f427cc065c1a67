"""The unit square in either library, and the errors of a formulation on it."""

import functools
import importlib
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI

from vem_petsc.parallel.runtime import PETSc
from vem_petsc.surface import Chart

COMM = MPI.COMM_WORLD

SIDES = 1, 2, 3, 4
LEFT, BOTTOM, RIGHT, TOP = SIDES

REFERENCE = "dolfinx"
"""Where a kind of cells is asked for, this stands for DOLFINx's triangles."""

CHART = "chart"
"""Voronoi cells in a chart that is not conformal. It takes the square onto itself, in space."""

CELLS = "triangles", "squares", "voronoi", CHART

SIZES = 6, 12
"""The test's meshes. A mesh of size n has n² squares or Voronoi cells, or 2n² triangles."""

FINE_SIZES = 12, 24
"""The command's meshes, on which a slow instability shows too."""

RECORD = Path(__file__).with_name("dolfinx_errors.json")

ORDER_MARGIN = 0.4
"""How far an observed order may fall short of the textbook's."""

ERROR_FACTOR = 10
"""How many times DOLFINx's error ours may be, on the finest mesh."""

CHART_ALLOWANCE = 2
"""A further factor for the chart, whose cells are distorted while DOLFINx's triangles are not."""

LU = {
    "ksp_type": "preonly",
    "ksp_error_if_not_converged": True,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 300,
    "mat_mumps_cntl_1": 1e-6,  # With the usual threshold, delayed pivots overflow the workspace.
}

NEWTON = {
    "snes_error_if_not_converged": True,
    "snes_rtol": 1e-8,
    "snes_atol": 1e-12,
    "snes_max_it": 10,
}

# DOLFINx spends far longer on compiling these small problems than on solving them.
JIT = {"cffi_extra_compile_args": ["-O0"]}


class Square:
    """A mesh of the unit square, with the library that solves on it."""

    def __init__(self, cells, size):
        self.library = "dolfinx" if cells == REFERENCE else "vem_petsc"
        self.fem = importlib.import_module(f"{self.library}.fem")
        self.petsc = importlib.import_module(f"{self.library}.fem.petsc")
        mesh = importlib.import_module(f"{self.library}.mesh")

        self.mesh = create_mesh(mesh, cells, size)
        self.tags = tag_sides(mesh, self.mesh)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.n = ufl.FacetNormal(self.mesh)
        self.h = ufl.CellDiameter(self.mesh)
        self.ds = ufl.Measure("ds", domain=self.mesh, subdomain_data=self.tags)

    def space(self, *elements, **keywords):
        """The space of one element, or the mixed space of several. Keywords are for vem-petsc."""
        if self.library == "vem_petsc":  # It runs without Basix.
            element = elements[0] if len(elements) == 1 else list(elements)
            return self.fem.functionspace(self.mesh, element, **keywords)
        if len(elements) == 1:
            return self.fem.functionspace(self.mesh, elements[0])
        basix = importlib.import_module("basix.ufl")
        parts = [self.space(element).ufl_element() for element in elements]
        return self.fem.functionspace(self.mesh, basix.mixed_element(parts))

    def dirichlet(self, V, value, sides=SIDES, field=None):
        """The essential condition with a value's interpolant, on a space or on one field of it."""
        edges = np.sort(np.concatenate([self.tags.find(side) for side in sides]))
        if field is None:
            dofs = self.fem.locate_dofs_topological(V, 1, edges)
            return self.fem.dirichletbc(self.interpolate(V, value), dofs)
        subspace = V.sub(field)
        collapsed, _ = subspace.collapse()
        dofs = self.fem.locate_dofs_topological((subspace, collapsed), 1, edges)
        return self.fem.dirichletbc(self.interpolate(collapsed, value), dofs, subspace)

    def interpolate(self, V, value):
        points = V.element.interpolation_points
        function = self.fem.Function(V)
        function.interpolate(self.fem.Expression(value, points, jit_options=JIT))
        return function

    def first_guess(self, V, value, field=None):
        """A function that holds a value's interpolant, as a whole or in one field."""
        if field is None:
            return self.interpolate(V, value)
        function = self.fem.Function(V)
        collapsed, _ = V.sub(field).collapse()
        function.sub(field).interpolate(self.interpolate(collapsed, value))
        return function

    def solve(self, a, L, *bcs):
        return solved(self.petsc.LinearProblem, a, L, bcs=bcs, options=LU)

    def solve_nonlinear(self, F, u, *bcs):
        # DOLFINx's own estimate of the degree is far too high for such forms.
        degree = {"quadrature_degree": 10}
        compiler = {"form_compiler_options": degree} if self.library == "dolfinx" else {}
        solved(self.petsc.NonlinearProblem, F, u, bcs=bcs, options=LU | NEWTON, **compiler)

    def norm(self, error, degree):
        squared_norm = ufl.inner(error, error) * ufl.dx(degree=degree)
        local = self.fem.assemble_scalar(self.fem.form(squared_norm, jit_options=JIT))
        return float(np.sqrt(COMM.allreduce(local)))


def solved(problem_class, *forms, bcs, options, **keywords):
    problem = problem_class(
        *forms,
        bcs=list(bcs),
        petsc_options=options,
        petsc_options_prefix="catalogue_",
        jit_options=JIT,
        **keywords,
    )
    database = PETSc.Options("catalogue_")
    try:
        return problem.solve()
    finally:
        for name in options:  # DOLFINx leaves options behind.
            database.delValue(name)


def distorted_square(s):
    x = s[0] + 0.3 * s[0] * (1 - s[0]) * (s[1] + 0.2)
    y = s[1] - 0.3 * s[1] * (1 - s[1]) * (1.3 - s[0] ** 2)
    return x, y, 0


def create_mesh(mesh, cells, size):
    if cells in ("voronoi", CHART):
        region = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])
        chart = Chart(distorted_square) if cells == CHART else None
        return mesh.create_voronoi(COMM, region, size**2, chart=chart)
    cell_type = mesh.CellType.quadrilateral if cells == "squares" else mesh.CellType.triangle
    return mesh.create_unit_square(COMM, size, size, cell_type)


def tag_sides(mesh, msh):
    msh.topology.create_connectivity(1, 2)
    edges = np.sort(mesh.exterior_facet_indices(msh.topology))
    x, y, _ = mesh.compute_midpoints(msh, 1, edges).T
    nearest = np.argmin([x, y, 1 - x, 1 - y], axis=0)
    return mesh.meshtags(msh, 1, edges, np.array(SIDES, dtype=np.int32)[nearest])


unit_square = functools.cache(Square)


@dataclass(frozen=True)
class Convergence:
    """The errors of one quantity on a sequence of meshes, and their textbook order.

    Where vem-petsc has a stated limit, `lost_order` is by how much it may miss that order.
    """

    sizes: tuple[int, ...]
    errors: tuple[float, ...]
    expected_order: float
    lost_order: float = 0.0

    @property
    def order(self):
        """The order that is observed between the last two meshes."""
        reduction = self.errors[-2] / self.errors[-1]
        return np.log(reduction) / np.log(self.sizes[-1] / self.sizes[-2])

    def faults(self, reference_error=None):
        """What is wrong with these errors, given DOLFINx's error on the finest mesh."""
        messages = []
        if not self.order >= self.expected_order - self.lost_order - ORDER_MARGIN:
            messages.append(f"order {self.order:.2f} for {self.expected_order:g}")
        is_comparable = reference_error and not self.lost_order
        if is_comparable and not self.errors[-1] <= ERROR_FACTOR * reference_error:
            messages.append(f"{self.errors[-1] / reference_error:.3g} times DOLFINx's error")
        return messages


def suits(formulation, cells):
    """Whether a formulation can be written on a kind of cells."""
    return not (formulation.plane_only and cells == CHART)


def expected_refusal(formulation, k, cells):
    """A part of the message with which vem-petsc must refuse, or None if it must solve."""
    refusal = formulation.refusal
    if refusal is None or cells == REFERENCE or not refusal.applies(k, cells):
        return None
    return refusal.message


def measure(formulation, k, cells, sizes=SIZES):
    """The `Convergence` of each quantity that a formulation measures."""
    errors = {}
    orders = {}
    for size in sizes:
        square = unit_square(cells, size)
        for quantity, (error, order) in formulation.solve(square, k).items():
            errors.setdefault(quantity, []).append(square.norm(error, degree=2 * k + 4))
            orders[quantity] = order

    lost_orders = {} if cells == REFERENCE else formulation.lost_orders
    convergences = {}
    for quantity, order in orders.items():
        lost_order = lost_orders.get(quantity, 0.0)
        convergences[quantity] = Convergence(
            tuple(sizes), tuple(errors[quantity]), order, lost_order
        )
    return convergences


def recorded_errors():
    """DOLFINx's errors at the tested order on the test's finer mesh, by name and quantity."""
    return json.loads(RECORD.read_text())
