"""The cost of surfaces that have no formula: CAD models, smoothed scans, and surfaces that move.

run.py times the pairs of this file. As a program, it shows how the cost grows with the mesh.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import functools
import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gmsh
import meshio
import numpy as np
import scaling
import scipy.spatial
import ufl
from mpi4py import MPI
from ufl import dot, dx, grad

from vem_petsc import fem, io, mesh
from vem_petsc.fem import petsc

COMM = MPI.COMM_SELF

# The eigenvalues after 0. Those of the can, of radius 1 and height 2, come from Bessel functions.
SPECTRA = {
    "sphere": [2] * 3 + [6] * 5,
    "can": [1.063258387727, 1.497086463334, 1.497086463334, 3.435265063861, 3.435265063861],
}


def write_part(name, folder):
    """Write the sphere or the can as a STEP file, and return its path."""
    path = Path(folder) / f"{name}.step"
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if name == "sphere":
        gmsh.model.occ.addSphere(0, 0, 0, 1)
    else:
        gmsh.model.occ.addCylinder(0, 0, -1, 0, 0, 2, 1)
    gmsh.model.occ.synchronize()
    gmsh.write(str(path))
    gmsh.finalize()
    return str(path)


def write_scan(cells, folder):
    """Write irregular triangles on an ellipsoid as a binary STL file, and return its path."""
    count = cells // 2 + 2
    z = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (3 - 5**0.5) * np.arange(count)
    points = np.column_stack([*(np.sqrt(1 - z * z) * [np.cos(angles), np.sin(angles)]), z])
    points += np.random.default_rng(0).uniform(-0.25, 0.25, (count, 3)) * (4 * np.pi / count) ** 0.5
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    triangles = scipy.spatial.ConvexHull(points).simplices
    is_inward = np.linalg.det(points[triangles]) < 0
    triangles[is_inward] = triangles[is_inward, ::-1]

    path = Path(folder) / f"{cells}.stl"
    meshio.Mesh(points * [1, 0.8, 0.6], {"triangle": triangles}).write(path, binary=True)
    return str(path)


def forms(msh, k):
    """The stiffness, the mass and a load."""
    V = fem.functionspace(msh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return dot(grad(u), grad(v)) * dx, u * v * dx, ufl.SpatialCoordinate(msh)[0] * v * dx


def spectrum(path, exact, order, size):
    """From a STEP file to its first eigenvalues."""
    start = time.perf_counter()
    stiffness, mass, _ = forms(io.read_mesh(path, COMM, size=size).mesh, order)
    values, _ = petsc.EigenProblem(stiffness, mass).solve(len(exact) + 1)
    return {"seconds": time.perf_counter() - start, "error": np.abs(values[1:] / exact - 1).max()}


def fastest_spectrum(run, path, exact, tolerance=1e-8):
    """The order and the size with which a side reaches the tolerance soonest."""
    entries = []
    for size in 2 * 0.9 ** np.arange(16):
        for order in range(5, 13):
            if run(path, exact, order, size)["error"] <= tolerance:
                seconds = min(run(path, exact, order, size)["seconds"] for _ in range(2))
                entries.append((seconds, order, size))
                break
    return min(entries)[1:]


def smoothing_and_flat_solve(path, k=3):
    """What `smooth=True` adds to reading a scan; and reading, assembling and solving on it flat."""
    start = time.perf_counter()
    msh = io.read_mesh(path, COMM).mesh
    reading = time.perf_counter() - start
    stiffness, mass, load = forms(msh, k)
    petsc.LinearProblem(stiffness + mass, load).solve()
    flat = {"seconds": time.perf_counter() - start}

    start = time.perf_counter()
    smooth_mesh = io.read_mesh(path, COMM, smooth=True).mesh
    smooth = {"seconds": time.perf_counter() - start - reading}
    for result, each in (smooth, smooth_mesh), (flat, msh):
        result["error"] = abs(fem.assemble_scalar(1 * dx(each)) / 7.978202374478 - 1)
    return smooth, flat


def moving_and_still(cells, k, is_function, steps=10):
    """A step of heat on a moving ellipsoid; and an assembly and solve on a still one."""
    sphere = mesh.create_sphere(COMM, cells // 2)
    x, y, z = ufl.SpatialCoordinate(sphere)
    t = fem.Constant(sphere, 0.0)
    position = ufl.as_vector([ufl.sqrt(1 + ufl.sin(t) / 4) * x, y, z])
    update = None
    if is_function:
        X = fem.Function(fem.functionspace(sphere, ("VEM", k, (3,))))
        X.interpolate(position)
        position = X
        rest = X.x.array.copy()

        def update(time):
            X.x.array[0::3] = math.sqrt(1 + math.sin(time) / 4) * rest[0::3]

    moving = mesh.deform(sphere, position)
    V = fem.functionspace(moving, ("VEM", k))
    u = fem.Function(V)
    u_t = fem.Function(V)
    v = ufl.TestFunction(V)
    u.interpolate(2 + ufl.SpatialCoordinate(moving)[0])
    mass = fem.assemble_scalar(u * dx)
    F = (u_t * v + dot(grad(u), grad(v))) * dx
    problem = petsc.TransientProblem(F, u, u_t, time=t, update=update, conservative=True)
    dt = 0.01
    problem.solve(3 * dt, dt)
    start = time.perf_counter()
    problem.solve((3 + steps) * dt, dt)
    step = {"seconds": (time.perf_counter() - start) / steps}
    step["error"] = abs(fem.assemble_scalar(u * dx) / mass - 1)

    # A new value of the constant makes the still problem assemble its matrix again.
    stiffness, mass, load = forms(sphere, k)
    still = petsc.LinearProblem(mass + t * stiffness, t * load)
    still.solve()
    start = time.perf_counter()
    for i in range(steps):
        t.value = dt * (1 + i / 1000)
        still.solve()
    return step, {"seconds": (time.perf_counter() - start) / steps, "error": 0.0}


def read_once(path, size):
    """Read a scan or a part in this job, and print the cost. A first file loads the libraries."""
    with tempfile.TemporaryDirectory() as folder:
        if path.endswith(".stl"):
            io.read_mesh(write_scan(500, folder), COMM, smooth=True)
            read = functools.partial(io.read_mesh, path, COMM, smooth=True)
        else:
            io.read_mesh(path, COMM, size=1.0)
            read = functools.partial(io.read_mesh, path, COMM, size=float(size))
    idle = scaling.megabytes()
    start = time.perf_counter()
    cells = read().mesh.topology.index_map(2).size_global
    print(json.dumps([cells, time.perf_counter() - start, scaling.megabytes() - idle]))


def growth():
    """The cells, the seconds and the megabytes for a scan and a part, and for ten times as much."""
    with tempfile.TemporaryDirectory() as folder:
        can = write_part("can", folder)
        scans = [(write_scan(cells, folder), 0) for cells in (20_000, 200_000)]
        for name, jobs in ("scan", scans), ("part", [(can, 0.066), (can, 0.066 / 10**0.5)]):
            commands = [[sys.executable, __file__, "--job", path, str(size)] for path, size in jobs]
            costs = np.array([json.loads(subprocess.check_output(c)) for c in commands])
            print(name, *costs.round(2).tolist(), "factors", (costs[1] / costs[0]).round(1))


if __name__ == "__main__":
    scaling.main(__doc__, [growth], read_once)
