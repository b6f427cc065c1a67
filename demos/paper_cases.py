"""The problem of Bachini, Manzini and Putti's test cases 1 to 3, which three demos share.

Solve -Δu + w·∇u + u = f on the surface

    z = √(r - x² - y² + a cos²(5π/2 (x² + y²)))

over a quarter of the unit disk, with u = sin 2πx sin 2πy on the boundary. The load f is derived
from that u by UFL. As in the paper, the L² error is measured in the (x, y) plane.
"""

import math

import numpy as np
import runner
import ufl
from runner import comm, integral

from vem_petsc import fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem

FLAGS = (
    runner.flag(
        "--scheme",
        choices=["default", "published"],
        default="default",
        help="the library's on the true surface, or the paper's with its diagonal metric",
    ),
    runner.flag("--mesh", choices=["voronoi", "triangles"], default="voronoi"),
)


def height(r, a=0.0):
    """The surface, as a function of the chart coordinate s = (x, y)."""

    def z(s):
        square = ufl.dot(s, s)
        return ufl.sqrt(r - square + a * ufl.cos(5 * ufl.pi / 2 * square) ** 2)

    return z


def region(arc_nodes=8):
    """The quarter disk, with chords between evenly spaced nodes in place of its arc."""
    angles = np.linspace(0, np.pi / 2, arc_nodes)
    return mesh.Polygon([(0, 0), *zip(np.cos(angles), np.sin(angles), strict=True)])


def create_mesh(kind, level, region, chart):
    """25 cells at level 0, and four times as many at each next level."""
    if kind == "voronoi":
        return mesh.create_voronoi(comm, region, 25 * 4**level, chart=chart)
    # Splitting keeps the triangles' shapes. Gmsh's improve with size, which would inflate orders.
    msh = mesh.create_triangulation(comm, region, 25, chart=chart)
    for _ in range(level):
        msh = mesh.refine(msh)
    return msh


def exact_solution(msh):
    """The same function of x and y in every chart."""
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1])


def true_coefficients(msh):
    """Diffusion, velocity and reaction on a surface mesh, whose chart brings the metric."""
    return 1, ufl.as_vector([1, 1, 0]), 1


def diagonal_coefficients(msh, z):
    """The same for the paper's plane problem, whose metric is G = diag(g₁₁, det G / g₁₁)."""
    slope = ufl.grad(z(ufl.SpatialCoordinate(msh)))
    density = ufl.sqrt(1 + ufl.dot(slope, slope))
    length = ufl.sqrt(1 + slope[0] ** 2)
    inverse_lengths = ufl.as_vector([1 / length, length / density])  # The diagonal of G^(-1/2).
    diffusion = density * ufl.diag(ufl.elem_mult(inverse_lengths, inverse_lengths))
    return diffusion, density * inverse_lengths, density


def pose(V, diffusion, velocity, reaction):
    """The problem -div(K ∇u) + w·∇u + γu = f."""
    msh = V.mesh
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = exact_solution(msh)

    def lower_terms(u):
        return ufl.dot(velocity, ufl.grad(u)) + reaction * u

    a = (ufl.inner(diffusion * ufl.grad(u), ufl.grad(v)) + lower_terms(u) * v) * ufl.dx
    L = (-ufl.div(diffusion * ufl.grad(exact)) + lower_terms(exact)) * v * ufl.dx

    g = fem.Function(V)
    g.interpolate(exact)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    return LinearProblem(a, L, bcs=[fem.dirichletbc(g, boundary)])


def errors(uh, k):
    """The L² error in the (x, y) plane, and the H¹ error on the mesh's own surface."""
    msh = uh.function_space.mesh
    exact = exact_solution(msh)
    shadow = abs(ufl.CellNormal(msh)[2]) if msh.geometry.dim == 3 else 1
    squared = integral((uh - exact) ** 2 * shadow * ufl.dx(degree=2 * k + 4))
    return {"l2": math.sqrt(squared), "h1": fem.errornorm(uh, exact, "H1")}


class Case:
    """One surface, with the scheme and the kind of mesh that the flags ask for.

    Args:
        options: The parsed flags.
        z: The height of the surface.
        region: The region of the chart plane.
        chart: Another chart than the graph of z. Its metric is taken whole by both schemes.
    """

    def __init__(self, options, z, region, chart=None):
        self.options = options
        self.is_published = options.scheme == "published"
        self.z = z
        self.region = region
        self.chart = chart or surface.monge(z)
        self.is_plane = self.is_published and chart is None
        self.meshes = {}

    def mesh(self, level):
        """The mesh of a level."""
        if level not in self.meshes:
            chart = None if self.is_plane else self.chart
            self.meshes[level] = create_mesh(self.options.mesh, level, self.region, chart)
        return self.meshes[level]

    def pose(self, msh, k, **space_options):
        """The problem on any mesh of the surface."""
        if self.is_published:
            space_options |= {"gradient_degree": k - 1, "value_degree": k - 1}
        V = fem.functionspace(msh, ("VEM", k), **space_options)
        terms = diagonal_coefficients(msh, self.z) if self.is_plane else true_coefficients(msh)
        return pose(V, *terms)

    def solve(self, msh, k, **space_options):
        """The solution, and a row of the table."""
        uh = self.pose(msh, k, **space_options).solve()
        return uh, {"dofs": runner.dofs(uh.function_space), **errors(uh, k)}

    def save(self, name, title, uh, curves):
        """Write a solution for ParaView, and draw the surface beside some curves."""
        level = min(max(self.meshes), 2)  # The cells of a finer mesh are too small to see.
        msh = self.meshes[level]
        uh.name = "u"
        if self.is_plane:
            msh = create_mesh(self.options.mesh, level, self.region, self.chart)
        u = fem.Function(fem.functionspace(msh, ("VEM", 4)))
        u.interpolate(exact_solution(msh))
        panels = [(f"{title}: u on level {level}", u)]
        runner.save(self.options, name, [(0.0, uh)], panels, curves, view=(35, 20))


def study(options, title, columns=None, **parameters):
    """A table that names the scheme and the kind of mesh."""
    title = f"\n{title}, {options.scheme} scheme, {options.mesh} meshes"
    return runner.Study(
        options, title, columns, scheme=options.scheme, mesh=options.mesh, **parameters
    )
