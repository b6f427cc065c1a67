"""Where an assembly's time goes, and how well the tapes use the processor."""

import collections
import contextlib
import time
import timeit
from unittest import mock

import numpy as np
import with_vem_petsc
from mpi4py import MPI

from vem_petsc import fem
from vem_petsc.batches import batch as batches
from vem_petsc.fem.assembly import operators
from vem_petsc.fem.assembly.sparse import insertion
from vem_petsc.fem.petsc.condensation import moments as condensation
from vem_petsc.fem.spaces import dofmap, space
from vem_petsc.kernels import playlist, products, tape
from vem_petsc.kernels.machine import FIELDS, WORDS
from vem_petsc.kernels.simd import WIDTH

# Time in a function counts for its phase, except while it is in another of these.
PHASES = {
    "dof map": [(space, "number_nodes")],
    "sparsity": [(operators, "allocate")],
    "gathering": [(batches.Batch, "__init__")],
    "tapes": [(playlist, "play")],
    "condensation": [(condensation.Condensation, "_eliminate")],
    "insertion": [(insertion.MatrixSink, "__call__"), (dofmap.ComponentMap, "scatter")],
    "forms": [(fem, "form")],
}


def seconds_of(work):
    """The seconds that `work()` spends in each phase."""
    seconds = collections.Counter()
    stack = ["other"]
    last = [time.perf_counter()]

    def tick():
        seconds[stack[-1]] += time.perf_counter() - last[0]
        last[0] = time.perf_counter()

    def watched(function, phase):
        def call(*arguments, **options):
            tick()
            stack.append(phase)
            result = function(*arguments, **options)
            tick()
            stack.pop()
            return result

        return call

    with contextlib.ExitStack() as patches:
        for phase, places in PHASES.items():
            for owner, name in places:
                patches.enter_context(
                    mock.patch.object(owner, name, watched(getattr(owner, name), phase))
                )
        last[0] = time.perf_counter()
        work()
        tick()
    return seconds


def operations_of(work):
    """The useful operations in the products on the tapes of `work()`, and the largest workspace."""
    play = playlist.play
    totals = []
    sizes = []

    def counted(words, moving, groups, together):
        calls = words.reshape(-1, WORDS)
        calls = calls[calls[:, 0] == products.multiply.address]
        halves = sum((calls[:, 1] & flag) > 0 for flag in (products.UPPER, products.LOWER_FACTOR))
        terms = calls[:, 3] * calls[:, 4] * calls[:, 4 + FIELDS] / 2.0**halves
        totals.append(2 * WIDTH * groups * terms.sum())
        play(words, moving, groups, together)

    def noted(self, *arguments, call=tape.Tape.__call__):
        sizes.append(self.workspace)
        return call(self, *arguments)

    with (
        mock.patch.object(playlist, "play", counted),
        mock.patch.object(tape.Tape, "__call__", noted),
    ):
        work()
    return sum(totals), max(sizes)


def machine_rate(n=1000):
    """The operations a second of BLAS's product of two large matrices."""
    a = np.ones((n, n))
    return 2 * n**3 / min(timeit.repeat(lambda: a @ a, number=1, repeat=5))


def report(cells, orders):
    """Print the shares of `LinearProblem.assemble`, and the tapes' rate."""
    names = [*PHASES, "other"]
    names.remove("forms")
    print("Shares of our assembly, and the rate of the tapes' products over their whole time")
    print(" k  µs a cell" + "".join(f"{name:>13}" for name in names), "of BLAS's   workspace")
    for k in orders:
        count = cells if k < 5 else cells // 16
        msh = with_vem_petsc.create_mesh(MPI.COMM_SELF, count)

        def work(k=k, msh=msh):
            new = with_vem_petsc.renewed(msh)
            return lambda: with_vem_petsc.create_problem(new, k).assemble()

        operations, workspace = operations_of(work())
        seconds = min((seconds_of(work()) for _ in range(3)), key=collections.Counter.total)
        total = seconds.total() - seconds.pop("forms")
        peak = machine_rate()
        shares = "".join(f"{seconds[name] / total:13.0%}" for name in names)
        rate = f"{operations / seconds['tapes'] / peak:4.0%} of {peak / 1e9:.0f}"
        print(f"{k:2d}{1e6 * total / count:11.1f}{shares} {rate} {workspace / 1024:6.0f} kB")
