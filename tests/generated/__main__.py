"""Try generated problems, each on the ranks that its seed draws: `make generated SEEDS="0 500"`."""

import argparse
import collections
import subprocess
import sys
import time

from mpi4py import MPI
from support import MPIRUN

from generated.cases import Case
from generated.trials import try_seed


def work(seeds):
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
        return work(options.seeds)
    groups = collections.defaultdict(list)
    counts = collections.Counter()
    for seed in range(*options.seeds):
        groups[Case.draw(seed).ranks].append(str(seed))
    for ranks, seeds in sorted(groups.items()):
        command = [MPIRUN, "-n", str(ranks), sys.executable, "-m", "generated", "--here", *seeds]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
            for line in job.stdout:
                seed, verdict, _, detail = line.split("\t")
                counts[verdict] += 1
                if verdict in ("refuses", "DISAGREES"):
                    print(verdict, Case.draw(int(seed)), detail, flush=True)
    counts["did not end"] = sum(map(len, groups.values())) - counts.total()
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    return counts["DISAGREES"] + counts["did not end"] > 0


sys.exit(main())
