"""Compile the numba kernels once, however many ranks start together.

The first process that needs a kernel takes a file lock and compiles them all into a cache.
The others sleep on the lock and then read the cache. A lock, unlike a barrier, needs no
communicator, and so also serves separate jobs.

A cache is named after the contents of the kernels' sources. Its manifest, which is written last,
lists a checksum for each file, so a file that is damaged or lost is compiled again.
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

_PACKAGE = Path(__file__).parents[1]
_MANIFEST = "checksums"
# Kernels allocate nothing, so they need not count references, which costs much in every slice.
_OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False}

inline = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Decorator for a small function that only kernels call."""

subroutine = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Decorator for a function that only kernels call, and that is too large to inline."""


def _read(path: Path) -> bytes:
    """The contents of a file, or none if it is missing or unreadable."""
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _digest(path: Path) -> str:
    return hashlib.sha256(_read(path)).hexdigest()


# The sources are read as they are imported. If one were edited between that and the first call of
# a kernel, a later reading would file the old code under the new contents.
_SOURCES = {path: _digest(path) for path in _PACKAGE.glob("kernels/*.py")}


class Kernel:
    """A numba function of one signature, loaded from the cache at its first call."""

    registry: list["Kernel"] = []

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.signature = signature
        source = Path(function.__code__.co_filename)
        _SOURCES[source] = _digest(source)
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
        roots.sort(key=lambda root: not os.path.exists(root / _MANIFEST))
    # numba reads only from a cache that it could also write to.
    directory = next((root for root in roots if _is_writable(root)), None)
    if directory is None:
        raise OSError(
            f"cannot write compiled kernels to {', '.join(map(str, _cache_roots()))}; "
            "set NUMBA_CACHE_DIR to a writable directory."
        )
    if not _is_sound(directory):
        with _locked(directory / "lock"):
            if not _is_sound(directory):
                _fill(directory)
    return directory


def _is_sound(directory: Path) -> bool:
    """Whether a cache holds exactly the files that were compiled into it.

    Damaged machine code may crash or give wrong numbers, so it must be found before it is loaded.
    """
    recorded = _read(directory / _MANIFEST).splitlines()
    return bool(recorded) and recorded == list(_checksums(directory).values())


def _fill(directory: Path) -> None:
    """Discard the files that the manifest does not vouch for, and compile what is then missing."""
    print(
        "vem-petsc: compiling the kernels; later runs reuse them ...", file=sys.stderr, flush=True
    )
    recorded = _read(directory / _MANIFEST).splitlines()
    for path, line in _checksums(directory).items():
        if line not in recorded:
            path.unlink(missing_ok=True)
    for entry in Kernel.registry:
        entry.compiled = entry.load(directory)
    (directory / _MANIFEST).write_bytes(b"\n".join(_checksums(directory).values()))


def _checksums(directory: Path) -> dict[Path, bytes]:
    """A line of the manifest for each of numba's index and data files in a cache."""
    return {
        path: os.fsencode(f"{_digest(path)}  {path.relative_to(directory)}")
        for path in sorted(directory.glob("*/*.nb[ic]"))
    }


def _fingerprint() -> str:
    """A digest of all that compiled code depends on.

    The cache of numba would not notice a change in the file of an inlined function, nor in a
    constant that is imported. The files' paths count too, because numba files its code by them.
    """
    state = (
        sorted(_SOURCES.items()),
        sorted(repr((entry.signature, _constants(entry.function))) for entry in Kernel.registry),
        llvmlite.binding.get_host_cpu_name(),
        llvmlite.binding.get_host_cpu_features().flatten(),
        numba.config.CPU_NAME,
        numba.config.CPU_FEATURES,
        numba.config.ENABLE_AVX,
        numba.__version__,
        sys.version_info[:2],
    )
    return hashlib.sha256(repr(state).encode()).hexdigest()[:16]


def _constants(function: Callable[..., Any]) -> dict[str, float]:
    """The numeric constants of a function's module, which numba freezes into the machine code."""
    return {
        name: value
        for name, value in function.__globals__.items()
        if name.isupper() and isinstance(value, int | float)
    }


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
