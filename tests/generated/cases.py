"""Problems that are drawn from a seed, with the null space that their equations have."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
import ufl
from support import mesh_from_root
from surface_meshes import sphere_triangles
from ufl import div, dot, grad, inner, sym

from vem_petsc import fem, mesh, surface

EQUATIONS = {"diffusion": 3, "elasticity": 2, "stokes": 2, "darcy": 2, "species": 2}
KINDS = {"linear": 8, "jacobi": 1, "nonlinear": 3, "bounded": 1, "transient": 5, "eigen": 3}
STEPPERS = {"default": 6, "adaptive": 2, "bdf": 1, "beuler": 1, "cn": 1, "theta": 1, "alpha": 1}
STEPPERS |= {"arkimex": 1, "rosw": 1, "rk": 1, "ssp": 1}

# A surface may be deformed by a constant or a function, be a smoothed mesh, or have only a metric.
GEOMETRIES = {"still": 6, "constant": 1, "function": 1, "smoothed": 3, "metric": 1}


@dataclass(frozen=True)
class Case:
    """All that a seed decides. Lengths are in units of `size`, and fields in their `units`."""

    seed: int
    ranks: int
    kind: str
    equation: str
    order: int
    cells: str
    count: int
    stretch: float
    surface: str
    size: float
    distance: float
    units: tuple[float, float]
    factors: tuple[float, float]  # Each multiplies one of the two equations.
    held: str
    contrast: float
    has_reaction: bool
    has_advection: bool
    method: str
    flaw: str | None
    stepper: str
    start: float
    history: str
    mass: str
    has_gradient: bool
    geometry: str = "still"

    @staticmethod
    def draw(seed):
        random = np.random.default_rng(seed)

        def pick(weights):
            values = list(weights)
            shares = np.array(list(weights.values())) / sum(weights.values())
            return values[random.choice(len(values), p=shares)]

        def power(most):
            return float(10.0 ** random.integers(-most, most + 1)) if random.random() < 0.6 else 1.0

        case = Case(
            seed=seed,
            ranks=pick({1: 88, 2: 5, 3: 6, 8: 1}),
            kind=pick(KINDS),
            equation=pick(EQUATIONS),
            order=pick({1: 5, 2: 5, 3: 3, 4: 2, 5: 1, 6: 1}),
            cells=pick({"triangles": 2, "squares": 3, "polygons": 3, "disk": 2}),
            count=int(random.integers(2, 5)),
            stretch=pick({1.0: 5, 4.0: 2, 30.0: 2}),
            surface=pick({"plane": 12, "tilted": 1, "hill": 2, "sphere": 2}),
            size=power(5),
            distance=pick({0.0: 3, 100.0: 1, 5e4: 1}),
            units=(power(12), power(12)),
            factors=(power(12), power(12)),
            held=pick({"all": 3, "left": 2, "walls": 2, "rollers": 1, "hinge": 1, "none": 3}),
            contrast=pick({1.0: 3, 1e3: 1}),
            has_reaction=bool(random.random() < 0.3),
            has_advection=bool(random.random() < 0.25),
            method=pick({"default": 6, "multigrid": 4, "lu": 1, "bcgs": 1, "stated": 1, "seen": 1}),
            flaw=pick({None: 14, "unstated": 1}),
            stepper=pick(STEPPERS),
            start=pick({0.0: 2, 3.0: 2, -7.0: 1, 1e4: 1}),
            history=pick({"smooth": 3, "jump": 2, "rest": 1, "restart": 2}),
            mass=pick({"whole": 4, "half": 1, "rim": 1}),
            has_gradient=bool(random.random() < 0.4),
        )
        # Later equations are drawn last, so that most seeds keep their problems.
        equation = pick({"maxwell": 1, case.equation: 12, "plate": 1})
        geometry = pick(GEOMETRIES)
        case = dataclasses.replace(case, equation=equation)._consistent()
        return dataclasses.replace(case, geometry=geometry) if case._can_have(geometry) else case

    def _can_have(self, geometry):
        """Whether the null space of `Model` holds for this way to give the surface."""
        is_vector = self.equation in ("elasticity", "stokes")
        if geometry == "metric":
            return self.surface == "plane" and self.equation in ("diffusion", "species", "darcy")
        if geometry == "smoothed":
            return self.surface == "sphere" and not is_vector
        return geometry != "function" or self.surface == "plane" or not is_vector

    def _consistent(self):
        """Replace the choices that do not go together."""
        changes = {}
        is_vector = self.equation in ("elasticity", "stokes")
        if self.kind == "bounded":
            changes["equation"] = "diffusion"
            is_vector = False
        if self.kind == "jacobi" and self.equation in ("stokes", "darcy", "maxwell", "plate"):
            changes["kind"] = "linear"
        if self.kind in ("eigen", "bounded") or self.equation not in ("diffusion", "species"):
            changes["has_advection"] = False
        if self.kind == "eigen" and self.equation == "plate":
            changes["held"] = "all"
        if self.kind == "eigen":
            changes["has_reaction"] = False
            changes["factors"] = (self.factors[0],) * 2  # The forms must be symmetric.
        if is_vector and self.surface != "plane":
            # A membrane's forms are large, and take seconds to prepare.
            is_kept = self.kind == "linear" and self.surface != "hill" and self.seed % 2
            if is_kept:
                changes |= {"order": min(self.order, 3), "held": "none"}
            else:
                changes["surface"] = "plane"
        case = dataclasses.replace(self, **changes)
        if case.equation == "stokes":
            changes["order"] = max(case.order, 2)
        if case.equation == "plate":
            changes |= {"order": max(case.order, 2), "surface": "plane"}
            # On thinner cells, the oracle finds the plate's matrix singular.
            changes["stretch"] = min(case.stretch, 4.0)
            case = dataclasses.replace(case, surface="plane")
        # Only a reaction holds the gradients, or the tilt of a plate.
        if case.equation == "maxwell" or (case.equation == "plate" and case.held != "all"):
            changes["has_reaction"] = True
        if case.surface == "sphere":
            changes |= {"held": "none", "distance": 0.0, "cells": "polygons"}
        if case.cells == "disk" or case.surface == "sphere":
            changes["stretch"] = 1.0
            changes.setdefault("held", "all" if case.held in ("walls", "rollers") else case.held)
        if case.order > 3 or case.kind == "transient":
            changes["count"] = min(case.count, 2 if case.order > 3 and is_vector else 3)
        if case.equation != "diffusion" or (case.mass == "rim" and case.surface == "sphere"):
            changes["mass"] = "whole"
        if case.kind != "linear":
            changes["flaw"] = None
        return dataclasses.replace(case, **changes)


class Model:
    """The mesh, the forms and the conditions of a case."""

    def __init__(self, case, comm):
        self.case = case
        self.origin = case.size * case.distance * np.array([0.6, -0.8, 0.0])
        if case.cells == "disk" and case.surface == "plane":  # No chart moves a plane disk.
            self.origin = -case.size * np.array([0.5, 0.5, 0.0])
        self.mesh = msh = self._deformed(self._mesh(comm))
        self.dim = msh.geometry.dim
        self.x = (ufl.SpatialCoordinate(msh) - ufl.as_vector(self.origin[: self.dim])) / case.size
        self.dx = ufl.dx(domain=msh, degree=2 * case.order + 2)
        self.ds = ufl.ds(domain=msh, degree=2 * case.order + 2)
        self.V = fem.functionspace(msh, self._element())
        self.parts = [self.V.sub(i) for i in (0, 1)] if self.is_mixed else [self.V]
        self.kappa = (2 + self.x[1]) * ufl.conditional(self.x[0] > 0.5, case.contrast, 1)

    @property
    def is_mixed(self):
        return self.case.equation in ("stokes", "darcy", "species")

    def fields(self, function, scales):
        """A function's fields, each times its scale."""
        parts = ufl.split(function) if self.is_mixed else [function]
        return [scale * part for scale, part in zip(scales, parts, strict=False)]

    def expression(self, *fields):
        """A function of the space, from fields that are free of units."""
        scaled = [field / unit for field, unit in zip(fields, self.case.units, strict=False)]
        if not self.is_mixed:
            return ufl.as_ufl(scaled[0])
        components = []
        for field in map(ufl.as_ufl, scaled):
            components += [field[i] for i in np.ndindex(field.ufl_shape)]
        return ufl.as_vector(components)

    def stiffness(self, trial, exchange=None):
        """The steady operator on a function, perhaps with another measure for the exchange."""
        case = self.case
        length = self.case.size
        kappa = self.kappa
        (u, *p), (v, *q) = self.fields(trial, case.units), self._tests()
        if case.equation == "darcy":
            div_u = case.units[0] * div(ufl.split(trial)[0])
            div_v = self._test_scales[0] * div(ufl.TestFunctions(self.V)[0])
            density = dot(u, v) / kappa - length * (p[0] * div_v + q[0] * div_u)
            return -(density - case.has_reaction * p[0] * q[0]) * self.dx
        if case.equation == "maxwell":
            return (kappa * length**2 * self._curl(u) * self._curl(v) + dot(u, v)) * self.dx
        if case.equation == "plate":
            return self._plate(u, v)
        if case.equation in ("diffusion", "species"):
            density = kappa * length**2 * inner(grad(u), grad(v))
            if case.has_advection:
                density += length * (1 + self.x[0] / 2) * u.dx(0) * v
        else:
            density = 2 * kappa * length**2 * inner(self._strain(u), self._strain(v))
            if self.dim == 3:  # A penalty keeps the vector tangential.
                normal = ufl.CellNormal(self.mesh)
                density += 10 * kappa * dot(u, normal) * dot(v, normal)
            u, v = self._tangential(u), self._tangential(v)
        if case.equation == "elasticity":
            density += 1.5 * kappa * length**2 * div(u) * div(v)
        if case.equation == "stokes":
            density -= length * (p[0] * div(v) + q[0] * div(u))
        if case.equation == "species":
            density += length**2 * inner(grad(p[0]), grad(q[0]))
        if case.has_reaction:
            density += inner(u, v)
        if case.equation == "species":
            return density * self.dx + (u - p[0]) * (v - q[0]) * (exchange or self.dx)
        return density * self.dx

    def mass(self, trial, dx=None):
        case = self.case
        dx = dx or self.dx
        trials, tests = self.fields(trial, case.units), self._tests()
        kept = {"darcy": [1], "species": [0, 1]}.get(case.equation, [0])
        density = sum(inner(trials[i], tests[i]) for i in kept)
        if case.kind == "transient" and case.mass == "rim":
            return case.size * density * self.ds
        if case.kind == "transient" and case.mass == "half":
            return self._left_half * density * dx
        return density * dx

    def cubic(self, function):
        """A monotone term whose Jacobian is zero at the first guess, u = 0."""
        (u, *p), (v, *q) = self.fields(function, self.case.units), self._tests()
        u, v = (p[0], q[0]) if self.case.equation in ("darcy", "species") else (u, v)
        return (
            inner(u, u)
            * inner(u, v)
            * self.dx(metadata={"stabilization": 0, "quadrature_degree": 4 * self.case.order})
        )

    def load(self):
        x, y = self.x[0], self.x[1]
        density = 0
        for number, v in enumerate(self._tests()):
            waves = [ufl.sin(2 * x + 3 * y + i + number) for i in range(self.dim)]
            density += inner(ufl.as_vector(waves) if v.ufl_shape else waves[0], v)
        return density * self.dx

    def boundary_values(self):
        """The Dirichlet data. If the first field is a vector, it has no divergence."""
        x, y = self.x[0], self.x[1]
        flow = ufl.as_vector([1 + y, x, 0][: self.dim])
        first = flow if self.parts[0].value_shape else 1 + x * y
        function = fem.Function(self.V)
        function.interpolate(self.expression(first, 0.0 * x))
        return function

    def conditions(self, values):
        """The Dirichlet conditions, which are all on the first field."""
        case = self.case
        V = self.parts[0]
        is_vector = case.equation in ("elasticity", "stokes")
        markers = {
            "all": [lambda x, y: x < np.inf],
            "walls": [lambda x, y: y < 1e-7, lambda x, y: y > 1 / case.stretch - 1e-7],
            "left": [lambda x, y: x < (0.55 if case.cells == "disk" else 1e-7)],
        }
        if case.held == "none":
            return []
        if case.held == "hinge" and is_vector:
            dofs = fem.locate_dofs_topological(V, 0, self._hinge[0])
        else:
            sides = markers.get(case.held, markers["left"])
            edges = np.concatenate([self._boundary(marker) for marker in sides])
            V = V.sub(0) if case.held == "rollers" and is_vector else V
            dofs = fem.locate_dofs_topological(V, 1, edges)
        return [fem.dirichletbc(values, dofs, V)] if self.mesh.comm.allreduce(len(dofs)) else []

    def null_space(self, is_held):
        """The functions that the steady equations leave free, from their physics."""
        case = self.case
        zero = ufl.zero(self.dim)
        if case.equation == "darcy":
            is_closed = case.held == "all" or case.surface == "sphere"
            return [self.expression(zero, 1.0)] if is_closed and not case.has_reaction else []
        if case.equation in ("maxwell", "plate"):
            return []
        if case.equation in ("diffusion", "species"):
            return [] if is_held or case.has_reaction else [self.expression(1.0, 1.0)]
        motions = [] if case.has_reaction else self._motions(case.held if is_held else "none")
        null_functions = [self.expression(motion, 0.0) for motion in motions]
        if case.equation == "stokes" and (case.held == "all" or case.surface == "sphere"):
            null_functions.append(self.expression(zero, 1.0))
        return null_functions

    def _boundary(self, marker):
        return mesh.locate_entities_boundary(self.mesh, 1, lambda x: marker(*self._flat(x)))

    def _motions(self, held):
        x = self.x
        case = self.case
        if case.surface == "sphere":
            return [ufl.cross(ufl.as_vector(axis), x) for axis in np.eye(3)]
        if case.surface == "tilted":
            turn = ufl.cross(ufl.as_vector([0, -0.8, 0.6]), x)
            return [ufl.as_vector([1, 0, 0]), ufl.as_vector([0, 0.6, 0.8]), turn]
        if held == "hinge":
            return [ufl.perp(x - ufl.as_vector(self._hinge[1]))]
        moves = {"none": [[1, 0], [0, 1]], "rollers": [[0, 1]]}.get(held, [])
        motions = [ufl.as_vector(move) for move in moves]
        if held == "none":
            motions.append(ufl.perp(x))
        return motions

    @property
    def _test_scales(self):
        case = self.case
        return np.multiply(case.factors, case.units if case.kind == "eigen" else 1.0).tolist()

    def _tests(self):
        return self.fields(ufl.TestFunction(self.V), self._test_scales)

    def _curl(self, u):
        return ufl.curl(u) if self.dim == 2 else dot(ufl.curl(u), ufl.CellNormal(self.mesh))

    def _plate(self, u, v):
        case = self.case
        n = ufl.FacetNormal(self.mesh)
        bending = case.size**4 * (2 + self.x[1]) / 50
        kinks = [ufl.jump(grad(w), n) for w in (u, v)]
        moments = [ufl.avg(dot(n, grad(grad(w)) * n)) for w in (u, v)]
        heights = ufl.CellVolume(self.mesh) / ufl.CellDiameter(self.mesh)
        penalty = 10 * case.order**2 * ufl.avg(1 / heights)
        across = penalty * kinks[0] * kinks[1] - moments[0] * kinks[1] - moments[1] * kinks[0]
        inside = bending * inner(grad(grad(u)), grad(grad(v))) + case.has_reaction * u * v
        return inside * self.dx + bending * across * ufl.dS(degree=2 * case.order + 2)

    def _tangential(self, u):
        return u if self.dim == 2 else self._projector * u

    def _strain(self, u):
        strain = sym(grad(self._tangential(u)))
        return strain if self.dim == 2 else self._projector * strain * self._projector

    @property
    def _projector(self):
        return ufl.Identity(3) - ufl.outer(ufl.CellNormal(self.mesh), ufl.CellNormal(self.mesh))

    @functools.cached_property
    def _left_half(self):
        marked = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        centres = marked.function_space.tabulate_dof_coordinates()
        marked.x.array[:] = self._flat(centres.T)[0] < 0.5
        return marked

    @functools.cached_property
    def _hinge(self):
        """The vertex that lies lowest and furthest to the left, and its place."""
        x, y = self._flat(self.mesh.geometry.x.T)
        lowest_on_rank = min(zip(x + 0.7 * y, x, y, strict=True), default=(9, 0, 0))
        _, hinge_x, hinge_y = min(self.mesh.comm.allgather(lowest_on_rank))
        vertices = np.flatnonzero((x == hinge_x) & (y == hinge_y))
        return vertices, [float(hinge_x), float(hinge_y)]

    def _flat(self, points):
        """The chart's coordinates of points in space, without units."""
        x, y, _ = (points - self.origin[:, None]) / self.case.size
        return x, y / 0.6 if self.case.surface == "tilted" else y

    def _element(self):
        k = self.case.order
        vector = ("VEM", self.case.order, (self.dim,))
        return {
            "diffusion": ("VEM", k),
            "elasticity": vector,
            "stokes": [vector, ("DG", k - 1)],
            "darcy": [("VEM-RT", k), ("DG", k - 1)],
            "maxwell": ("VEM-N", k),
            "plate": ("VEM", k),
            "species": [("VEM", k), ("VEM", max(k - 1, 1))],
        }[self.case.equation]

    def _deformed(self, msh):
        """The same surface as a moving one, which has been twice as large before."""
        x = ufl.SpatialCoordinate(msh)
        if self.case.geometry == "constant":
            scale = fem.Constant(msh, 2.0)
            msh = mesh.deform(msh, scale * x)
            scale.value = 1.0
        if self.case.geometry == "function":
            X = fem.Function(fem.functionspace(msh, ("VEM", min(self.case.order, 3), x.ufl_shape)))
            X.interpolate(2 * x)
            msh = mesh.deform(msh, X)
            X.x.array[:] /= 2
        return msh

    def _mesh(self, comm):
        case = self.case
        length = self.case.size
        x0, y0, _ = self.origin
        if case.geometry == "smoothed":
            cells, points = sphere_triangles(60)
            return mesh_from_root(comm, cells, length * points, smooth=True, crease_angle=60)
        if case.surface == "sphere":
            return mesh.create_sphere(comm, 2 * case.count, radius=length)
        # A disk is meshed about the origin, and its chart moves it.
        a, b = (x0 + length / 2, y0 + length / 2) if case.cells == "disk" else (0.0, 0.0)

        def chart(s):
            x, y = s[0] + a, s[1] + b
            height = length * ufl.sin((x - x0 + y - y0) / length) / 2
            tilted = x, y0 + 0.6 * (y - y0), 0.8 * (y - y0)
            return tilted if case.surface == "tilted" else (x, y, height)

        def metric(s):
            shear = ufl.sin((s[0] - x0) / length) / 2
            return [[2, shear], [shear, 1]]

        options = {} if case.surface == "plane" else {"chart": surface.Chart(chart)}
        if case.geometry == "metric":
            options = {"chart": surface.Chart(metric=metric)}
        square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
        corners = square * [length, length / case.stretch] + [x0, y0]
        if case.cells == "disk":
            return mesh.create_voronoi(comm, mesh.Disk(length / 2), case.count**2, **options)
        if case.cells == "polygons":
            return mesh.create_voronoi(comm, mesh.Polygon(corners), case.count**2, **options)
        kind = mesh.CellType.triangle if case.cells == "triangles" else mesh.CellType.quadrilateral
        return mesh.create_rectangle(
            comm, corners[[0, 2]], (case.count, case.count), kind, **options
        )
