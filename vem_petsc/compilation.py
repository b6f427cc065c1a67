"""Compile the numba kernels once, however many ranks start together.

The first process that needs a kernel takes a file lock and compiles them all into a cache.
The others sleep on the lock and then read the cache. A lock, unlike a barrier, needs no
communicator, and so also serves separate jobs.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

_PACKAGE = Path(__file__).parent
# Kernels allocate nothing, so they need not count references, which costs much in every slice.
_OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False}

inline = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Decorator for a small function that only kernels call."""

subroutine = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Decorator for a function that only kernels call, and that is too large to inline."""


class Kernel:
    """A numba function of one signature, loaded from the cache at its first call."""

    registry: list["Kernel"] = []

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        functools.update_wrapper(self, function)
        self.function, self.signature = function, signature
        Kernel.registry.append(self)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @functools.cached_property
    def compiled(self) -> Any:
        """The numba dispatcher."""
        return self.load(compile_kernels())

    def load(self, directory: Path) -> Callable[..., Any]:
        """Read the kernel from a cache, or compile it into the cache."""
        users_directory = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(directory)
        try:
            return self._compile()
        finally:
            numba.config.CACHE_DIR = users_directory

    def _compile(self) -> Any:
        decorator = numba.njit([self.signature], cache=True, no_cfunc_wrapper=True, **_OPTIONS)
        return decorator(self.function)


class Callback(Kernel):
    """A kernel without a result, which other kernels call by its `compiled.address`."""

    def _compile(self) -> Any:
        signature = numba.void(*self.signature)
        return numba.cfunc(signature, cache=True, error_model="numpy")(self.function)


def kernel(*signature: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Decorator that makes a `Kernel` with arguments of the given numba types."""
    return lambda function: Kernel(function, signature)


@functools.cache
def compile_kernels() -> Path:
    """Make sure that the cache holds every kernel, and return its directory."""
    name = f"kernels-{_fingerprint()}"
    roots = [root / name for root in _cache_roots()]
    if not numba.config.CACHE_DIR:
        roots.sort(key=lambda root: not os.path.exists(root / "complete"))
    # numba reads only from a cache that it could also write to.
    directory = next((root for root in roots if _is_writable(root)), None)
    if directory is None:
        raise OSError(
            f"cannot write compiled kernels to {', '.join(map(str, _cache_roots()))}; "
            "set NUMBA_CACHE_DIR to a writable directory."
        )
    complete = directory / "complete"
    if not complete.exists():
        with _locked(directory / "lock"):
            if not complete.exists():
                message = "vem-petsc: compiling the kernels; later runs reuse them ..."
                print(message, file=sys.stderr, flush=True)
                for each in Kernel.registry:
                    each.compiled = each.load(directory)
                complete.touch()
    return directory


def _fingerprint() -> str:
    """A digest of all that compiled code depends on.

    The cache of numba would not notice a change in the file of an inlined function.
    """
    files = {each.function.__code__.co_filename for each in Kernel.registry}
    files |= {__file__, *map(str, (_PACKAGE / "element" / "kernels").glob("*.py"))}
    stamps = [(name, os.stat(name).st_mtime_ns) for name in sorted(files)]
    host = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()
    signatures = sorted(str(each.signature) for each in Kernel.registry)
    state = stamps, signatures, host, numba.config.CPU_NAME, numba.__version__, sys.version_info[:2]
    return hashlib.sha256(repr(state).encode()).hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
    """Where the cache may be, best first."""
    chosen = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    yield from (*chosen, _PACKAGE / "__pycache__", Path(home) / "vem-petsc")

    # The cache holds code that we run, so no other user may be able to write to it.
    private = Path(tempfile.gettempdir()) / f"vem-petsc-{os.getuid()}"
    with contextlib.suppress(OSError):
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == os.getuid() and not private.lstat().st_mode & 0o077:
            yield private


def _is_writable(directory: Path) -> bool:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return False
    return True


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.open("w") as file:
        # Some cluster file systems have no locks. Every rank then compiles, which is only slow.
        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        yield
