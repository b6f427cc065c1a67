"""The Hodge decomposition of a tangent field on a torus.

On a closed surface with the unit normal N, a tangent field is the sum of three orthogonal parts,

    w = ∇φ + N × ∇ψ + h.

The first has sources and no curl, and the second has vortices and no divergence. The third is
*harmonic*: it has neither. A surface has two harmonic fields for each of its handles, so a sphere
has none, and a torus has two. They are the null space of the Hodge Laplacian, curl curl - ∇ div.

The spaces VEM, VEM-N and DG make an exact sequence under the gradient and the curl. So the discrete
Laplacian has exactly two zero eigenvalues too, on any mesh. The table counts the `harmonic` fields,
and has the larger of their eigenvalues as `zero`, and the `next` eigenvalue. The L² errors are
those of h, and of the sum of the three parts.

    python demo_hodge.py
    mpirun -n 3 python demo_hodge.py --order 2 --levels 3 -eps_monitor
"""

import numpy as np
import runner
import ufl
from runner import comm, integral
from ufl import cross, curl, dot, dx, grad

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem

MAJOR_RADIUS = 1.0
MINOR_RADIUS = 0.45
EIGENVALUES = 4  # More than there are harmonic fields.
ZERO = 1e-8  # An eigenvalue below this is rounding.


def given_field(torus):
    """A field w to decompose, and its harmonic part."""
    x = ufl.SpatialCoordinate(torus)
    N = ufl.CellNormal(torus)
    round_the_axis = ufl.as_vector([-x[1], x[0], 0]) / (x[0] ** 2 + x[1] ** 2)
    round_the_tube = cross(N, round_the_axis)
    harmonic = 0.6 * round_the_axis + 0.3 * round_the_tube
    potential = x[0] * x[1] / 2
    stream_function = ufl.sin(3 * x[0]) * x[2]
    return grad(potential) + cross(N, grad(stream_function)) + harmonic, harmonic


def hodge_laplacian(W):
    """The lowest eigenvalues, and their fields u, which are orthonormal.

    A field of VEM-N has a curl but no divergence, so σ = -div u is a second unknown.
    """
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    N = ufl.CellNormal(W.mesh)
    a = (dot(u, grad(tau)) - sigma * tau) * dx
    a += (dot(grad(sigma), v) + dot(curl(u), N) * dot(curl(v), N)) * dx
    eigenvalues, modes = EigenProblem(a, dot(u, v) * dx).solve(EIGENVALUES)
    return eigenvalues, [mode.sub(1) for mode in modes]


def nearest_gradient(V, w):
    """The gradient ∇φ that is nearest to w in L². The solver gives φ the mean zero."""
    phi, q = ufl.TrialFunction(V), ufl.TestFunction(V)
    return grad(LinearProblem(dot(grad(phi), grad(q)) * dx, dot(w, grad(q)) * dx).solve())


def distance(first, second, k):
    """The L² distance between two fields."""
    difference = first - second
    return np.sqrt(integral(dot(difference, difference) * dx(degree=2 * k + 4)))


def interpolated(V, name, field):
    """An expression as a function, which can be drawn and written."""
    function = fem.Function(V, name=name)
    function.interpolate(field)
    return function


def solve(torus, k):
    """The fields at order k, and a row of the table."""
    w, exact_harmonic = given_field(torus)
    N = ufl.CellNormal(torus)

    # A quarter turn about N makes a gradient of N × ∇ψ.
    V = fem.functionspace(torus, ("VEM", k))
    sources = nearest_gradient(V, w)
    vortices = cross(N, nearest_gradient(V, cross(w, N)))

    # The harmonic part is the projection of w onto the null space.
    W = fem.functionspace(torus, [("VEM", k), ("VEM-N", k)])
    eigenvalues, modes = hodge_laplacian(W)
    count = int(np.sum(np.abs(eigenvalues) < ZERO))
    basis = modes[:count]
    harmonic = sum(integral(dot(w, field) * dx) * field for field in basis)

    fields = {"w": w, "sources": sources, "vortices": vortices, "harmonic": harmonic}
    fields |= {f"basis_{number}": field for number, field in enumerate(basis, start=1)}
    vectors = fem.functionspace(torus, ("DG", k, (3,)))
    return [interpolated(vectors, name, field) for name, field in fields.items()], {
        "dofs": runner.dofs(W),
        "harmonic_error": distance(harmonic, exact_harmonic, k),
        "sum_error": distance(sources + vortices + harmonic, w, k),
        "harmonic": count,
        "zero": np.abs(eigenvalues[:count]).max(),
        "next": eigenvalues[count],
    }


def main():
    """Solve for each order on each level, and write the last fields."""
    cells = runner.flag("--cells", type=runner.count, default=100, metavar="N", help="on level 0")
    options = runner.parse(__doc__, cells, orders=(1, 2, 3), levels=2)
    columns = {"harmonic": "d", "zero": ".1e", "next": ".6f"}
    norms = {"harmonic_error": "h", "sum_error": "w"}
    functions = runner.Study(options, "A field on a torus", columns, norms).run(
        lambda level: mesh.create_torus(comm, MAJOR_RADIUS, MINOR_RADIUS, options.cells * 4**level),
        lambda torus, k, _: solve(torus, k),
    )
    titles = ["The field w", "Its sources, ∇φ", "Its vortices, N × ∇ψ", "Its harmonic part h"]
    titles += ["One harmonic field", "The other"]
    panels = list(zip(titles, functions, strict=True))
    runner.save(options, "hodge", [(0.0, functions)], panels, view=(45, -60))


if __name__ == "__main__":
    main()
