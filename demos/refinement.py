"""Adaptive beside uniform refinement: the tables and the picture that three demos share."""

import time

import common
import numpy as np
from common import comm

from vem_petsc import io, plot
from vem_petsc.fem.petsc import adapt, estimate


def compare(setup, errors, meshes, orders, path, title, **view):
    """Solve on given meshes, then adapt from the first up to as many unknowns, and draw both.

    Args:
        setup: Poses the problem, given a mesh and an order.
        errors: Gives "l2" and "h1" for a solution and its order; None if they are not known.
        meshes: Ever finer even meshes.
        orders: The orders.
        path: For the series and the picture, without a suffix.
        title: Of the picture.
        **view: For `plot.save`.

    Returns:
        The rows of both tables.
    """
    tables = {}

    def add(kind, k, uh, error, seconds):
        V, table = uh.function_space, tables[kind]
        table.add(
            order=k,
            level=sum(run["order"] == k for run in table.runs),
            cells=V.mesh.topology.index_map(2).size_global,
            dofs=V.dofmap.index_map.size_global,
            estimate=error,
            seconds=seconds,
            **(errors(uh, k) if errors else {}),
        )

    for kind, rounds in ("uniform", _uniform), ("adaptive", _adaptive):
        common.say(f"\n{title}, {kind} refinement")
        tables[kind] = common.Table({"estimate": ".2e"}, errors is not None, refinement=kind)
        for k in orders:
            most = max((r["dofs"] for r in tables["uniform"].runs if r["order"] == k), default=0)
            for uh, error, seconds in rounds(lambda msh, k=k: setup(msh, k), meshes, most):
                add(kind, k, uh, error, seconds)

    runs, uh.name = tables["uniform"].runs + tables["adaptive"].runs, "u"
    with io.VTKFile(comm, f"{path}.pvd", "w") as file:
        file.write_function(uh)
    plot.save(uh, f"{path}.png", title=f"{title}, k = {k}, {runs[-1]['cells']} cells", **view)
    common.add_plot(f"{path}.png", lambda axes: _draw(axes, runs, "h1" if errors else "estimate"))
    common.say(f"Wrote {path}.pvd and {path}.png.")
    return runs


def _uniform(setup, meshes, max_dofs):
    """Each mesh's solution, its estimate and the seconds."""
    for msh in meshes:
        start, problem = time.perf_counter(), setup(msh)
        uh, indicators = problem.solve(), estimate(problem).x.array
        yield uh, np.sqrt(comm.allreduce(indicators @ indicators)), time.perf_counter() - start


def _adaptive(setup, meshes, max_dofs):
    """The same for the rounds of `adapt`."""
    solutions, times = [], []

    def noting(msh):
        times.append(time.perf_counter())
        problem = setup(msh)
        solutions.append(problem.u)
        return problem

    history = adapt(noting, meshes[0], max_dofs=max_dofs).history
    seconds = np.diff([*times, time.perf_counter()]).tolist()
    return zip(solutions, (error for _, error in history), seconds, strict=True)


def _draw(axes, runs, key):
    for color, k in enumerate(dict.fromkeys(run["order"] for run in runs)):
        for kind, style, label in ("adaptive", "o-", f"k = {k}"), ("uniform", "s--", None):
            own = [run for run in runs if (run["order"], run["refinement"]) == (k, kind)]
            dofs, errors = ([run[name] for run in own] for name in ("dofs", key))
            axes.loglog(dofs, errors, style, color=f"C{color}", label=label, markersize=4)
    name = "H¹ error" if key == "h1" else "estimated error"
    axes.set(xlabel="unknowns", ylabel=name, title="Adaptive (solid) and uniform (dashed)")
