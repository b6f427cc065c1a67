"""Adaptive beside uniform refinement: the tables and the picture that three demos share."""

import time

import numpy as np
import pictures
import runner
from runner import comm

from vem_petsc.fem.petsc import adapt, estimate


def compare(options, name, title, pose, errors, meshes, **view):
    """Solve on given meshes, then adapt from the first up to as many unknowns, and draw both.

    Args:
        options: The flags.
        name: The name of the files.
        title: The title of the tables and of the picture.
        pose: Poses the problem, given a mesh and an order.
        errors: Gives "l2" and "h1" for a solution and its order; None if they are not known.
        meshes: Ever finer uniform meshes.
        **view: For `plot.draw`.

    Returns:
        The rows of both tables.
    """
    runs = []
    for kind, rounds in ("uniform", _uniform), ("adaptive", _adaptive):
        heading = f"\n{title}, {kind} refinement"
        norms = None if errors else {}
        study = runner.Study(options, heading, {"estimate": ".2e"}, norms, refinement=kind)
        for k in options.order:
            most = max((run["dofs"] for run in runs if run["order"] == k), default=0)
            solutions = rounds(lambda msh, k=k: pose(msh, k), meshes, most)
            for level, (uh, error, seconds) in enumerate(solutions):
                row = {"dofs": runner.dofs(uh.function_space), "estimate": error}
                row |= errors(uh, k) if errors else {}
                study.add(uh.function_space.mesh, k, level, seconds, **row)
        runs += study.runs

    uh.name = "u"
    panels = [(f"{title}, k = {k}, {runs[-1]['cells']} cells", uh)]
    curves = _curves(runs, "h1" if errors else "estimate")
    runner.save(options, name, [(0.0, uh)], panels, curves, **view)
    return runs


def _uniform(setup, meshes, max_dofs):
    """Each mesh's solution, its estimate and the seconds."""
    for msh in meshes:
        start = time.perf_counter()
        problem = setup(msh)
        uh = problem.solve()
        indicators = estimate(problem).x.array
        yield uh, np.sqrt(comm.allreduce(indicators @ indicators)), time.perf_counter() - start


def _adaptive(setup, meshes, max_dofs):
    """The solution, its estimate and the seconds of each round of `adapt`."""
    solutions = []
    times = []

    def noting(msh):
        times.append(time.perf_counter())
        problem = setup(msh)
        solutions.append(problem.u)
        return problem

    history = adapt(noting, meshes[0], max_dofs=max_dofs).history
    seconds = np.diff([*times, time.perf_counter()]).tolist()
    return zip(solutions, (error for _, error in history), seconds, strict=True)


def _curves(runs, key):
    def draw(axes):
        for color, (k, of_order) in enumerate(pictures.by_order(runs).items()):
            for kind, style, label in ("adaptive", "o-", f"k = {k}"), ("uniform", "s--", None):
                rows = [run for run in of_order if run["refinement"] == kind]
                dofs = [run["dofs"] for run in rows]
                errors = [run[key] for run in rows]
                axes.loglog(dofs, errors, style, color=f"C{color}", label=label, markersize=4)
        name = "H¹ error" if key == "h1" else "estimated error"
        axes.set(xlabel="unknowns", ylabel=name, title="Adaptive (solid) and uniform (dashed)")

    return draw
