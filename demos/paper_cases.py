"""The problem of Bachini, Manzini and Putti's test cases 1 to 3, which three demos share.

Solve -Δu + w·∇u + u = f on the surface

    z = √(r - x² - y² + a cos²(5π/2 (x² + y²)))

over a quarter of the unit disk, with u = sin 2πx sin 2πy on the boundary. The load f is derived
from that u by UFL. As in the paper, the L² error is measured in the (x, y) plane.
"""

import argparse
import math
import time

import common
import numpy as np
import ufl
from common import comm

from vem_petsc import fem, io, mesh, plot, surface
from vem_petsc.fem.petsc import LinearProblem


def parser(description, levels):
    """The flags of all three demos."""
    flags = common.parser(description, levels=levels)
    flags.add_argument(
        "--scheme",
        choices=["default", "published"],
        default="default",
        help="the library's on the true surface, or the paper's with its diagonal metric",
    )
    flags.add_argument("--mesh", choices=["voronoi", "triangles"], default="voronoi")
    return flags


def above(bound):
    """An argparse type for finite numbers above a bound."""

    def number(text):
        if not bound < float(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be finite and above {bound}, not {text}")
        return float(text)

    return number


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
    density, length = ufl.sqrt(1 + ufl.dot(slope, slope)), ufl.sqrt(1 + slope[0] ** 2)
    inverse_lengths = ufl.as_vector([1 / length, length / density])  # The diagonal of G^(-1/2).
    diffusion = density * ufl.diag(ufl.elem_mult(inverse_lengths, inverse_lengths))
    return diffusion, density * inverse_lengths, density


def pose(V, diffusion, velocity, reaction):
    """The problem -div(K ∇u) + w·∇u + γu = f."""
    msh, u, v = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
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
    squared = fem.assemble_scalar(fem.form((uh - exact) ** 2 * shadow * ufl.dx(degree=2 * k + 4)))
    return {"l2": math.sqrt(comm.allreduce(squared)), "h1": fem.errornorm(uh, exact, "H1")}


class Case:
    """One surface, with the scheme and the kind of mesh that the flags ask for.

    Args:
        options: The parsed flags.
        z: The height of the surface.
        region: The region of the chart plane.
        chart: Another chart than the graph of z. Its metric is taken whole by both schemes.
    """

    def __init__(self, options, z, region, chart=None):
        self.kind, self.is_published = options.mesh, options.scheme == "published"
        self.z, self.region, self.chart = z, region, chart or surface.monge(z)
        self.is_plane = self.is_published and chart is None
        self.meshes = {}

    def mesh(self, level):
        """The mesh of a level."""
        if level not in self.meshes:
            chart = None if self.is_plane else self.chart
            self.meshes[level] = create_mesh(self.kind, level, self.region, chart)
        return self.meshes[level]

    def pose(self, msh, k, **space_options):
        """The problem on any mesh of the surface."""
        if self.is_published:
            space_options |= {"gradient_degree": k - 1, "value_degree": k - 1}
        V = fem.functionspace(msh, ("VEM", k), **space_options)
        terms = diagonal_coefficients(msh, self.z) if self.is_plane else true_coefficients(msh)
        return pose(V, *terms)

    def run(self, k, level, **space_options):
        """Solve, keep the solution, and return a row for the table."""
        msh, start = self.mesh(level), time.perf_counter()
        self.uh = self.pose(msh, k, **space_options).solve()
        return {
            "order": k,
            "level": level,
            "cells": msh.topology.index_map(2).size_global,
            "dofs": self.uh.function_space.dofmap.index_map.size_global,
            **errors(self.uh, k),
            "seconds": time.perf_counter() - start,
        }

    def write(self, stem, title):
        """Write the last solution for ParaView, draw the surface, and return the picture's path."""
        self.uh.name = "u"
        with io.VTKFile(comm, f"{stem}.pvd", "w") as file:
            file.write_function(self.uh)

        level = min(max(self.meshes), 2)  # The cells of a finer mesh are too small to see.
        msh = self.meshes[level]
        if self.is_plane:
            msh = create_mesh(self.kind, level, self.region, self.chart)
        u = fem.Function(fem.functionspace(msh, ("VEM", 4)))
        u.interpolate(exact_solution(msh))
        plot.save(u, f"{stem}.png", title=f"{title}: u on level {level}", view=(35.0, 20.0))
        common.say(f"Wrote {stem}.pvd and {stem}.png.")
        return f"{stem}.png"


def introduce(name, options):
    """Say what is run."""
    common.say(f"{name}, {options.scheme} scheme, {options.mesh} meshes, {comm.size} rank(s).")
