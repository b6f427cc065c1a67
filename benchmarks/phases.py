"""Where an assembly's time goes, and how well the kernels use the processor."""

import collections
import contextlib
import re
import time
import timeit
from unittest import mock

import numba
import numpy as np
import with_vem_petsc

from vem_petsc.element.kernels import linalg
from vem_petsc.element.projectors import Element
from vem_petsc.fem import dofmap, space
from vem_petsc.fem.petsc.assembly import insertion, operators
from vem_petsc.forms import batches, points, sweep
from vem_petsc.symbolic.program import Program

# Time in a function counts for its phase, except while it is in another of these.
PHASES = {
    "dof map": [(space, "number_dofs")],
    "sparsity": [(operators, "allocate")],
    "quadrature": [
        (batches.Batch, "__init__"),
        (Element, "__init__"),
        (with_vem_petsc, "FramedCells"),
    ],
    "coefficients": [(Program, "__call__")],
    "projectors": [(points.CellPoints, "_tabulate"), (vars(Element)["remainder"], "func")],
    "products": [(sweep, "integrate")],
    "insertion": [
        (insertion.MatrixSink, "__call__"),
        (insertion.MatrixSink, "finish"),
        (dofmap.ComponentMap, "scatter"),
    ],
}


def shares(work):
    """Each phase's share of the time of `work()`."""
    seconds, stack, last = collections.Counter(), ["other"], [time.perf_counter()]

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
    return {phase: seconds[phase] / seconds.total() for phase in [*PHASES, "other"]}


def product_rate(work):
    """The useful operations a second in the matrix products of `work()`."""
    multiply, totals = linalg._multiply, np.zeros(2)

    def counted(left, right, out, *rest):
        start = time.perf_counter()
        multiply(left, right, out, *rest)
        is_symmetric = rest[-1]
        operations = 2 * out.size * left.shape[2] / (2 if is_symmetric else 1)
        totals[:] += operations, time.perf_counter() - start

    with mock.patch.object(linalg, "_multiply", counted):
        work()
    return totals[0] / totals[1]


def machine_rate(n=1000):
    """The operations a second of BLAS's product of two large matrices."""
    a = np.ones((n, n))
    return 2 * n**3 / min(timeit.repeat(lambda: a @ a, number=1, repeat=5))


def instructions(kernel):
    """How many of a kernel's x86 multiplications act on vectors, and how many on scalars."""
    compiled = numba.njit([kernel.signature], error_model="numpy")(kernel.function)
    kinds = re.findall(r"\bv?(?:mul|fn?madd\d+)([ps])d\b", compiled.inspect_asm(kernel.signature))
    return kinds.count("p"), kinds.count("s")


def report(msh, orders):
    """Print the shares and the rates."""
    peak = machine_rate()
    print(f"\nShares of our assembly; BLAS multiplies at {peak / 1e9:.0f} Gflop/s.")
    print(" k" + "".join(f"{name:>13}" for name in [*PHASES, "other", "of BLAS's"]))
    for k in orders:

        def work(k=k):
            with_vem_petsc.assemble(msh, k)

        row = [*shares(work).values(), product_rate(work) / peak]
        print(f"{k:2d}" + "".join(f"{share:13.0%}" for share in row))
    for kernel in (linalg._multiply, linalg.solve, basis._orthonormalize):
        print(
            "{}: {} vector and {} scalar multiplications".format(
                kernel.__name__, *instructions(kernel)
            )
        )
