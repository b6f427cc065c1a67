"""Try generated problems, each on the ranks that its seed draws: `make generated SEEDS="0 500"`."""

import argparse
import collections
import subprocess
import sys
import time

from mpi4py import MPI
from support import MPIRUN

from generated.cases import Case
from generated.outcomes import try_seed


def try_here(seeds):
    """Try the seeds in this job, and print a line for each."""
    for seed in seeds:
        start = time.perf_counter()
        outcome = try_seed(seed, MPI.COMM_WORLD)
        if MPI.COMM_WORLD.rank == 0:
            seconds = time.perf_counter() - start
            print(f"{seed}\t{outcome.verdict}\t{seconds:.2f}\t{outcome.detail!r}", flush=True)


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("seeds", type=int, nargs="+", help="the first, and the one after the last")
    flags.add_argument("--here", action="store_true", help="try just these, in this process")
    options = flags.parse_known_args()[0]
    if options.here:
        return try_here(options.seeds)

    seeds = range(*options.seeds)
    seeds_by_ranks = collections.defaultdict(list)
    for seed in seeds:
        seeds_by_ranks[Case.draw(seed).ranks].append(str(seed))

    counts = collections.Counter()
    for ranks, group in sorted(seeds_by_ranks.items()):
        command = [MPIRUN, "-n", str(ranks), sys.executable, "-m", "generated", "--here", *group]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
            for line in job.stdout:
                seed, verdict, _, detail = line.split("\t")
                counts[verdict] += 1
                if verdict in ("refuses", "DISAGREES"):
                    print(verdict, Case.draw(int(seed)), detail, flush=True)

    counts["did not end"] = len(seeds) - counts.total()
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    return counts["DISAGREES"] + counts["did not end"] > 0


sys.exit(main())
