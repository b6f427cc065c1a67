"""The forms and the conditions of a case, with the null space that its equations have."""

import functools

import numpy as np
import ufl
from ufl import div, dot, grad, inner, sym

from generated.meshes import create_mesh, origin_of
from vem_petsc import fem, mesh


class Model:
    """A case's problem. The coordinate `x` is free of units, and runs from 0 to 1 in a square."""

    def __init__(self, case, comm):
        self.case = case
        self.origin = origin_of(case)
        self.mesh = create_mesh(case, comm)
        self.dim = self.mesh.geometry.dim
        origin = ufl.as_vector(self.origin[: self.dim])
        self.x = (ufl.SpatialCoordinate(self.mesh) - origin) / case.size
        self.dx = ufl.dx(domain=self.mesh, degree=2 * case.order + 2)
        self.ds = ufl.ds(domain=self.mesh, degree=2 * case.order + 2)
        self.V = fem.functionspace(self.mesh, self._element())
        self.subspaces = [self.V.sub(0), self.V.sub(1)] if self.is_mixed else [self.V]
        self.kappa = (2 + self.x[1]) * ufl.conditional(self.x[0] > 0.5, case.contrast, 1)

    @property
    def is_mixed(self):
        return self.case.equation in ("stokes", "darcy", "species")

    def fields(self, function, scales):
        """A function's one or two fields, each times its scale."""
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

    def stiffness(self, trial, exchange_dx=None):
        """The steady operator on a function. Two species exchange mass over `exchange_dx`."""
        trials = self.fields(trial, self.case.units)
        tests = self._tests()
        match self.case.equation:
            case "diffusion":
                return self._diffusion(*trials, *tests) * self.dx
            case "species":
                return self._species(*trials, *tests, exchange_dx or self.dx)
            case "elasticity" | "stokes":
                return self._continuum(trials, tests)
            case "darcy":
                return self._darcy(trial)
            case "maxwell":
                return self._maxwell(*trials, *tests)
            case "plate":
                return self._plate(*trials, *tests)

    def mass(self, trial, dx=None):
        case = self.case
        dx = dx or self.dx
        trials = self.fields(trial, case.units)
        tests = self._tests()
        fields_with_mass = {"darcy": [1], "species": [0, 1]}.get(case.equation, [0])
        density = sum(inner(trials[i], tests[i]) for i in fields_with_mass)
        if case.kind == "transient" and case.mass == "rim":
            return case.size * density * self.ds
        if case.kind == "transient" and case.mass == "half":
            return self._left_half * density * dx
        return density * dx

    def cubic(self, function):
        """A monotone term whose Jacobian is zero at the first guess, u = 0."""
        field = 1 if self.case.equation in ("darcy", "species") else 0
        u = self.fields(function, self.case.units)[field]
        v = self._tests()[field]
        dx = self.dx(metadata={"stabilization": 0, "quadrature_degree": 4 * self.case.order})
        return inner(u, u) * inner(u, v) * dx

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
        first_field = flow if self.subspaces[0].value_shape else 1 + x * y
        function = fem.Function(self.V)
        function.interpolate(self.expression(first_field, 0.0 * x))
        return function

    def conditions(self, values):
        """The Dirichlet conditions, which are all on the first field."""
        case = self.case
        if case.held == "none":
            return []

        V = self.subspaces[0]
        if case.held == "rollers" and case.has_lagrange_vector:
            V = V.sub(0)
        if case.held == "hinge" and case.has_lagrange_vector:
            vertices, _ = self._hinge
            dofs = fem.locate_dofs_topological(V, 0, vertices)
        else:
            dofs = fem.locate_dofs_topological(V, 1, self._held_edges())
        return [fem.dirichletbc(values, dofs, V)] if self.mesh.comm.allreduce(len(dofs)) else []

    def null_space(self, is_held):
        """The functions that the steady equations leave free, as their physics tells."""
        case = self.case
        if case.equation in ("maxwell", "plate"):
            return []
        if case.equation in ("diffusion", "species"):
            return [] if is_held or case.has_reaction else [self.expression(1.0, 1.0)]
        if case.equation == "darcy":
            return [self._constant_pressure()] if case.is_closed and not case.has_reaction else []

        motions = [] if case.has_reaction else self._rigid_motions(case.held if is_held else "none")
        null_functions = [self.expression(motion, 0.0) for motion in motions]
        return null_functions + self.free_pressure()

    def free_pressure(self):
        """The constant pressure, in a list, if this is a closed Stokes flow."""
        is_free = self.case.equation == "stokes" and self.case.is_closed
        return [self._constant_pressure()] if is_free else []

    def _constant_pressure(self):
        return self.expression(ufl.zero(self.dim), 1.0)

    def _rigid_motions(self, held):
        """The rigid motions within the surface that the Dirichlet conditions allow."""
        x = self.x
        if self.case.surface == "sphere":
            return [ufl.cross(ufl.as_vector(axis), x) for axis in np.eye(3)]
        if self.case.surface == "tilted":
            rotation = ufl.cross(ufl.as_vector([0, -0.8, 0.6]), x)
            return [ufl.as_vector([1, 0, 0]), ufl.as_vector([0, 0.6, 0.8]), rotation]
        if held == "none":
            return [ufl.as_vector([1, 0]), ufl.as_vector([0, 1]), ufl.perp(x)]
        if held == "rollers":
            return [ufl.as_vector([0, 1])]
        if held == "hinge":
            _, place = self._hinge
            return [ufl.perp(x - ufl.as_vector(place))]
        return []

    def _held_edges(self):
        case = self.case

        def is_anywhere(points):
            return np.full(points.shape[1], True)

        def is_left(points):
            return self._chart_coordinates(points)[0] < (0.55 if case.cells == "disk" else 1e-7)

        def is_bottom(points):
            return self._chart_coordinates(points)[1] < 1e-7

        def is_top(points):
            return self._chart_coordinates(points)[1] > 1 / case.stretch - 1e-7

        markers = {"all": [is_anywhere], "walls": [is_bottom, is_top]}.get(case.held, [is_left])
        edges = [mesh.locate_entities_boundary(self.mesh, 1, marker) for marker in markers]
        return np.concatenate(edges)

    @property
    def _test_scales(self):
        """The factor of each equation. An eigenproblem's includes the unit, to be symmetric."""
        case = self.case
        return np.multiply(case.factors, case.units if case.kind == "eigen" else 1.0).tolist()

    def _tests(self):
        return self.fields(ufl.TestFunction(self.V), self._test_scales)

    def _diffusion(self, u, v):
        """The integrand of diffusion, with the case's advection and reaction."""
        case = self.case
        density = self.kappa * case.size**2 * inner(grad(u), grad(v))
        if case.has_advection:
            density += case.size * (1 + self.x[0] / 2) * u.dx(0) * v
        if case.has_reaction:
            density += inner(u, v)
        return density

    def _species(self, u, p, v, q, exchange_dx):
        density = self._diffusion(u, v) + self.case.size**2 * inner(grad(p), grad(q))
        return density * self.dx + (u - p) * (v - q) * exchange_dx

    def _continuum(self, trials, tests):
        """Elasticity or Stokes flow, in the plane or within a surface."""
        case = self.case
        length = case.size
        u, v = trials[0], tests[0]
        density = 2 * self.kappa * length**2 * inner(self._strain(u), self._strain(v))
        if self.dim == 3:  # A penalty keeps the vector tangential.
            normal = ufl.CellNormal(self.mesh)
            density += 10 * self.kappa * dot(u, normal) * dot(v, normal)

        u, v = self._tangential(u), self._tangential(v)
        if case.equation == "elasticity":
            density += 1.5 * self.kappa * length**2 * div(u) * div(v)
        else:
            p, q = trials[1], tests[1]
            density -= length * (p * div(v) + q * div(u))
        if case.has_reaction:
            density += inner(u, v)
        return density * self.dx

    def _darcy(self, trial):
        case = self.case
        u, p = self.fields(trial, case.units)
        v, q = self._tests()
        div_u = case.units[0] * div(ufl.split(trial)[0])
        div_v = self._test_scales[0] * div(ufl.TestFunctions(self.V)[0])
        density = dot(u, v) / self.kappa - case.size * (p * div_v + q * div_u)
        if case.has_reaction:
            density -= p * q
        return -density * self.dx

    def _maxwell(self, u, v):
        curl_curl = self.kappa * self.case.size**2 * self._curl(u) * self._curl(v)
        return (curl_curl + dot(u, v)) * self.dx

    def _plate(self, u, v):
        """Kirchhoff's plate, by the C⁰ interior penalty method."""
        case = self.case
        n = ufl.FacetNormal(self.mesh)
        rigidity = case.size**4 * (2 + self.x[1]) / 50
        in_cells = rigidity * inner(grad(grad(u)), grad(grad(v)))
        if case.has_reaction:
            in_cells += u * v

        kink_u, kink_v = (ufl.jump(grad(w), n) for w in (u, v))
        moment_u, moment_v = (ufl.avg(dot(n, grad(grad(w)) * n)) for w in (u, v))
        heights = ufl.CellVolume(self.mesh) / ufl.CellDiameter(self.mesh)
        penalty = 10 * case.order**2 * ufl.avg(1 / heights)
        on_edges = penalty * kink_u * kink_v - moment_u * kink_v - moment_v * kink_u
        return in_cells * self.dx + rigidity * on_edges * ufl.dS(degree=2 * case.order + 2)

    def _curl(self, u):
        return ufl.curl(u) if self.dim == 2 else dot(ufl.curl(u), ufl.CellNormal(self.mesh))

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
        indicator = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        centres = indicator.function_space.tabulate_dof_coordinates()
        indicator.x.array[:] = self._chart_coordinates(centres.T)[0] < 0.5
        return indicator

    @functools.cached_property
    def _hinge(self):
        """The vertex that lies lowest and furthest to the left, and its place."""
        x, y = self._chart_coordinates(self.mesh.geometry.x.T)
        lowest_on_rank = min(zip(x + 0.7 * y, x, y, strict=True), default=(np.inf, 0, 0))
        _, hinge_x, hinge_y = min(self.mesh.comm.allgather(lowest_on_rank))
        vertices = np.flatnonzero((x == hinge_x) & (y == hinge_y))
        return vertices, [float(hinge_x), float(hinge_y)]

    def _chart_coordinates(self, points):
        """The chart's coordinates of points in space, without units."""
        x, y, _ = (points - self.origin[:, None]) / self.case.size
        return x, y / 0.6 if self.case.surface == "tilted" else y

    def _element(self):
        k = self.case.order
        vector = ("VEM", k, (self.dim,))
        return {
            "diffusion": ("VEM", k),
            "elasticity": vector,
            "stokes": [vector, ("DG", k - 1)],
            "darcy": [("VEM-RT", k), ("DG", k - 1)],
            "maxwell": ("VEM-N", k),
            "plate": ("VEM", k),
            "species": [("VEM", k), ("VEM", max(k - 1, 1))],
        }[self.case.equation]
