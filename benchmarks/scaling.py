"""How time, memory and iterations grow with the mesh and the ranks. Run it on a quiet machine."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from unittest import mock

from mpi4py import MPI

# isort: split
import model
import with_vem_petsc as ours

from vem_petsc import mesh, surface
from vem_petsc.fem.petsc.preconditioners import direct


def megabytes():
    """The peak memory so far of all ranks together."""
    return MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def solve_once(cells, k):
    """Mesh, assemble and solve in this job, and print the cost. A first solve loads the kernels."""
    comm = MPI.COMM_WORLD
    ours.create_problem(ours.create_mesh(comm, 50), k).solve()
    result = {"idle": megabytes()}
    with model.timed(result, "mesh"):
        msh = ours.create_mesh(comm, cells)
    comm.Barrier()
    with model.timed(result, "solve"):
        problem = ours.create_problem(msh, k)
        problem.solve()
    result |= {"peak": megabytes(), "dofs": problem.b.size}
    if comm.rank == 0:
        print(json.dumps(result))


def jobs(cells, k, ranks=1, copies=1):
    """Run `solve_once` in new jobs, side by side, and return what each cost."""
    command = ["mpirun", "-n", ranks, sys.executable, __file__, "--job", cells, k]
    options = {"stdout": subprocess.PIPE, "env": dict(os.environ)}
    started = [subprocess.Popen(list(map(str, command)), **options) for _ in range(copies)]
    return [json.loads(job.communicate()[0]) for job in started]


def iterations():
    """Multigrid's iterations to 1e-10 for k = 1 to 4, also where the default would be LU."""
    for cells in (100, 1000, 10_000, 100_000):
        msh = ours.create_mesh(MPI.COMM_SELF, cells)
        counts = []
        for k in (1, 2, 3, 4):
            with mock.patch.multiple(direct, SMALL=0, _CHEAP=(0, 0)):
                problem = ours.create_problem(msh, k)
                problem.solve()
            counts.append(problem.solver.getIterationNumber())
        print(f"{cells:7d} cells: {counts}", flush=True)


def hypre():
    """BoomerAMG's time over GAMG's at k = 1, for set-up and solve."""

    def seconds(msh, **options):
        problem = ours.create_problem(msh, 1, **options)
        problem.assemble()
        return timeit.timeit(problem.solve, number=1)

    comm = MPI.COMM_WORLD
    square = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])
    meshes = {
        "64,000 polygons": ours.create_mesh(comm, 64_000),
        "160,000 squares": mesh.create_unit_square(comm, 400, 400, mesh.CellType.quadrilateral),
        "320,000 halves of squares": mesh.create_unit_square(comm, 400, 400),
        "160,000 irregular triangles": mesh.create_triangulation(comm, square, 160_000),
    }
    for label, msh in meshes.items():
        # Any option for the multigrid makes the default solver take GAMG.
        sides = {"pc_type": "hypre"}, {"pc_mg_type": "multiplicative"}
        times = [[seconds(msh, **options) for options in sides] for _ in range(5)]
        if comm.rank == 0:
            print(f"{label}: {statistics.median(a / b for a, b in times):.2f}", flush=True)


def growth():
    """Time and memory, meshing included, for 64,000 cells over those for 6,400."""
    for k in (1, 2, 3, 4):
        (small,) = jobs(6400, k)
        (large,) = jobs(64_000, k)
        times = [job["mesh"] + job["solve"] for job in (small, large)]
        sizes = [job["peak"] - job["idle"] for job in (small, large)]
        print(
            f"k = {k}: time {times[1] / times[0]:.1f}x, peak {large['peak'] / small['peak']:.1f}x,"
            f" or {sizes[1] / sizes[0]:.1f}x above the idle {small['idle']:.0f} MB",
            flush=True,
        )


def memory():
    """The peak for a million unknowns at k = 4."""
    for ranks in (1, 2):
        (job,) = jobs(59_200, 4, ranks)
        print(
            f"{ranks} rank(s): {job['dofs']} unknowns, {job['peak']:.0f} MB, {job['solve']:.1f} s"
        )


def throughput():
    """Cells a second, assembled and solved, on 2 ranks over two separate jobs at once."""
    for k in (1, 2, 3, 4):
        cells = 25_600
        ratios = []
        for _ in range(3):
            apart = jobs(cells, k, copies=2)
            (together,) = jobs(2 * cells, k, ranks=2)
            ratios.append(max(job["solve"] for job in apart) / together["solve"])
        print(f"k = {k}, {cells} cells a core: {sorted(round(r, 2) for r in ratios)}", flush=True)


def chart():
    """Assembly on a stereographic hemisphere over that on the plane disk, 25,600 cells."""
    charts = None, surface.stereographic("north")
    meshes = [mesh.create_voronoi(MPI.COMM_SELF, mesh.Disk(), 25_600, chart=c) for c in charts]
    for k in (1, 2, 3, 4):
        plane, curved = (
            min(
                timeit.repeat(
                    lambda m=m, k=k: ours.create_problem(m, k).assemble(), number=1, repeat=3
                )
            )
            for m in meshes
        )
        print(f"k = {k}: {curved / plane:.2f}x", flush=True)


def startup():
    """Seconds to import, to compile into an empty cache, and to load from it."""
    load = (
        "from vem_petsc.kernels.compilation import Kernel\n"
        "for kernel in Kernel.registry: kernel.compiled"
    )
    with tempfile.TemporaryDirectory() as cache:
        for name, program in (("import", "import vem_petsc"), ("compile", load), ("load", load)):
            start = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", program], env=environment, check=True)
            print(f"{name}: {time.perf_counter() - start:.1f} s", flush=True)


def main(description, parts, job):
    """Run the chosen parts; or, under --job, call `job` with that flag's two words."""
    named = {part.__name__: part for part in parts}
    flags = argparse.ArgumentParser(description=description, allow_abbrev=False)
    flags.add_argument("--part", nargs="+", choices=named, default=list(named))
    flags.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    options = flags.parse_known_args()[0]
    if options.job:
        job(*options.job)
        return
    for name in options.part:
        if MPI.COMM_WORLD.rank == 0:
            print(named[name].__doc__, flush=True)
        named[name]()


if __name__ == "__main__":
    PARTS = iterations, hypre, growth, memory, throughput, chart, startup
    main(__doc__, PARTS, lambda cells, k: solve_once(int(cells), int(k)))
