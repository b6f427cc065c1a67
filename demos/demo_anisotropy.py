"""Test case 3: a rippled surface, whose metric is anisotropic and varies fast.

The surface is z = √(2 - x² - y² + a cos²(5π/2 (x² + y²))). The paper projects gradients to degree
k - 1, which cannot follow this metric. The default scheme raises that degree in the cells that
need it, with no more unknowns. See paper_cases.py for the equation.

    python demo_anisotropy.py --amplitude 0.5 2
    mpirun -n 2 python demo_anisotropy.py --scheme published --levels 6
"""

import functools

import paper_cases
import pictures
import runner

# L² errors of Bachini, Manzini and Putti's test case 3, by level, for k = 1 to 4.
PUBLISHED = {
    ("voronoi", 0.5): [
        (1.73e-1, 2.34e-2, 4.84e-3, 2.01e-3),
        (4.01e-2, 4.42e-3, 7.54e-4, 2.02e-4),
        (1.08e-2, 6.83e-4, 8.36e-5, 1.54e-5),
        (2.78e-3, 7.81e-5, 8.40e-6, 6.15e-7),
        (7.26e-4, 8.23e-6, 6.05e-7, 2.00e-8),
        (1.81e-4, 9.07e-7, 4.33e-8, 6.78e-10),
    ],
    ("voronoi", 2.0): [
        (1.50e-1, 4.03e-2, 1.92e-2, 1.46e-2),
        (4.14e-2, 1.83e-2, 4.52e-3, 1.88e-3),
        (1.49e-2, 3.87e-3, 6.31e-4, 1.61e-4),
        (3.92e-3, 5.16e-4, 6.99e-5, 1.31e-5),
        (1.15e-3, 6.20e-5, 7.07e-6, 7.32e-7),
        (2.99e-4, 5.83e-6, 6.30e-7, 3.52e-8),
    ],
    ("triangles", 0.5): [
        (4.09e-1, 4.47e-2, 1.09e-2, 8.03e-3),
        (1.39e-1, 1.00e-2, 1.42e-3, 8.08e-4),
        (3.30e-2, 1.18e-3, 2.62e-4, 5.60e-5),
        (8.50e-3, 1.69e-4, 1.35e-5, 1.86e-6),
        (2.13e-3, 2.32e-5, 9.47e-7, 1.16e-7),
        (5.43e-4, 2.80e-6, 4.99e-8, 2.89e-9),
    ],
    ("triangles", 2.0): [
        (3.95e-1, 5.26e-2, 2.99e-2, 2.84e-2),
        (1.40e-1, 1.59e-2, 9.61e-3, 8.40e-3),
        (3.28e-2, 3.14e-3, 1.28e-3, 1.16e-3),
        (8.07e-3, 4.27e-4, 1.07e-4, 6.66e-5),
        (2.09e-3, 8.55e-5, 1.07e-5, 2.92e-6),
        (5.38e-4, 1.14e-5, 7.38e-7, 1.38e-7),
    ],
}


def solve(case, msh, k, level, published):
    """The solution, and a row with the ratio to the published error, where there is one."""
    uh, row = case.solve(msh, k)
    if level < len(published) and k <= 4:
        row["published"] = published[level][k - 1]
        row["ratio"] = row["l2"] / row["published"]
    return uh, row


def main():
    """Solve on each surface, for each order on each level."""
    amplitudes = runner.flag(
        "--amplitude",
        type=runner.number(above=-1),
        nargs="+",
        default=[2.0],
        metavar="A",
        help="the height a of the ripples; the paper has 0.5 and 2",
    )
    options = runner.parse(__doc__, *paper_cases.FLAGS, amplitudes, levels=4)
    runs = []
    for a in options.amplitude:
        case = paper_cases.Case(options, paper_cases.height(2.0, a), paper_cases.region())
        columns = {"published": ".2e", "ratio": ".3f"}
        published = PUBLISHED.get((options.mesh, a), [])
        study = paper_cases.study(
            options, f"Ripples with a = {a}", columns, amplitude=a, radius=2.0
        )
        uh = study.run(case.mesh, functools.partial(solve, case, published=published))
        case.save(f"anisotropy_{a}", f"a = {a}", uh, pictures.convergence(study.runs, study.norms))
        runs += study.runs
    runner.save_json(options, runs)


if __name__ == "__main__":
    main()
