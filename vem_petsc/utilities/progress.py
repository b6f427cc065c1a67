"""A progress bar for long meshing."""

import contextlib
import sys
from collections.abc import Callable, Iterator

_DELAY = 2.0  # Seconds before the bar appears.


@contextlib.contextmanager
def progress(title: str, total: float) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal, and yield a function that advances it by an amount of work."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(desc=title, total=total, delay=_DELAY, leave=False, bar_format=layout) as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n))
