"""Measure the manual's figures again.

Each table of docs/results.md and docs/performance.md stands under the commands that make it. This
script runs those commands in turn, and saves the output of each in build/figures. Times mean
something only on a quiet machine.
"""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "docs" / "results.md", ROOT / "docs" / "performance.md"]


def commands_of(page):
    """The lines of a page's shell blocks, without their comments."""
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    lines = "".join(blocks).splitlines()
    commands = [line.partition("#")[0].strip() for line in lines]
    return [command for command in commands if command]


def measure(command, folder):
    """Run a command with its output in a file, and return whether it succeeded."""
    name = re.sub(r"[^\w.]+", "-", command)[:200]
    path = folder / f"{name}.txt"
    print(command, flush=True)

    start = time.perf_counter()
    with path.open("w") as output:
        process = subprocess.run(command, shell=True, cwd=ROOT, stdout=output, stderr=output)
    seconds = time.perf_counter() - start

    outcome = "done" if process.returncode == 0 else "FAILED"
    print(f"    {outcome} after {seconds:.0f} s: {path}", flush=True)
    return process.returncode == 0


def main():
    """Run all the commands, or those that contain one of the given words."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the commands that contain one of these")
    parser.add_argument("--list", action="store_true", help="print the commands, and run none")
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "figures", metavar="DIR")
    options = parser.parse_args()

    commands = list(dict.fromkeys(command for page in PAGES for command in commands_of(page)))
    if options.words:
        commands = [line for line in commands if any(word in line for word in options.words)]
    if not commands:
        sys.exit(f"no command contains {' or '.join(options.words)}; --list prints them all.")
    if options.list:
        print(*commands, sep="\n")
        return

    options.output.mkdir(parents=True, exist_ok=True)
    failures = [command for command in commands if not measure(command, options.output)]
    if failures:
        sys.exit(f"{len(failures)} of {len(commands)} commands failed.")


if __name__ == "__main__":
    main()
