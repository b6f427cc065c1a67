"""Compile the numba kernels once, however many ranks start together.

The first process that needs a kernel takes a file lock, and compiles all kernels into a cache
directory. The other processes wait for the lock, and then read the cache. A lock, unlike a barrier,
needs no communicator, so it also works between separate jobs.

The directory is named by a digest of the kernels' sources, so any edit leads to a new cache. A
manifest, which is written last, lists a checksum for each file in the cache. So a file that is
damaged or lost is compiled again.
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
from typing import Generic, TypeVar

import llvmlite.binding
import numba
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

Result = TypeVar("Result")

_PACKAGE = Path(__file__).parents[1]
_MANIFEST = "checksums"

# Kernels allocate nothing, so they can do without numba's runtime (NRT). That runtime counts
# references, which is costly in every slice of an array.
_OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False}

inline = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Decorator for a small function that only kernels call."""

subroutine = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Decorator for a function that only kernels call, and that is too large to inline."""


def _read(path: Path) -> bytes:
    """The contents of a file, or no bytes if the file is missing or unreadable."""
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _digest(path: Path) -> str:
    return hashlib.sha256(_read(path)).hexdigest()


# The digest of each source file: all of this folder, and any other file that defines a kernel.
# The digests are taken at import, because a file may be edited before the first call of a kernel.
# If they were taken at that call, the old code would be cached under the new contents' digest.
_SOURCES = {path: _digest(path) for path in _PACKAGE.glob("kernels/*.py")}


class _QuickCache(FunctionCache):
    """A function's cache that is read without starting numba's compiler.

    numba's own cache first imports and registers all that the compiler supports. That takes several
    times as long as loading every kernel, and machine code needs only the runtime's symbols.
    """

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        rtsys.initialize(context)
        return self._load_overload(signature, context)


class Kernel(Generic[Result]):
    """A numba function of one signature, which is loaded from the cache at its first call.

    Attributes:
        registry: All kernels that have been defined.
        function: The Python function.
        signature: The numba types of the function's arguments.
    """

    registry: list["Kernel"] = []

    def __init__(
        self, function: Callable[..., Result], signature: tuple[numba.types.Type, ...]
    ) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.signature = signature

        source = Path(function.__code__.co_filename)
        _SOURCES[source] = _digest(source)
        Kernel.registry.append(self)

    def __call__(self, *arguments: object) -> Result:
        return self.compiled(*arguments)

    @functools.cached_property
    def compiled(self) -> Dispatcher | CFunc:
        """The compiled function."""
        return self.load(compile_kernels())

    def load(self, directory: Path) -> Dispatcher | CFunc:
        """Read the kernel from a cache, or compile it into the cache."""
        users_directory = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(directory)
        try:
            return self._compile()
        finally:
            numba.config.CACHE_DIR = users_directory

    def _compile(self) -> Dispatcher | CFunc:
        dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(self.function)
        dispatcher._cache = _QuickCache(self.function)
        dispatcher.compile(self.signature)
        dispatcher.disable_compile()
        return dispatcher


class Callback(Kernel[None]):
    """A kernel without a result, which other kernels call by its `compiled.address`."""

    def _compile(self) -> CFunc:
        signature = self.signature, numba.void
        callback = CFunc(self.function, signature, locals={}, options={"error_model": "numpy"})
        callback._cache = _QuickCache(self.function)
        callback.compile()
        return callback


def kernel(*signature: numba.types.Type) -> Callable[[Callable[..., Result]], Kernel[Result]]:
    """Decorator that makes a `Kernel` with arguments of the given numba types."""
    return lambda function: Kernel(function, signature)


@functools.cache
def compile_kernels() -> Path:
    """Make sure that the cache holds every kernel, and return its directory."""
    directory = _cache_directory()
    if not _is_sound(directory):
        with _locked(directory / "lock"):
            # Another process may have filled the cache while this one waited for the lock.
            if not _is_sound(directory):
                _fill(directory)
    return directory


def _cache_directory() -> Path:
    """The directory for the present sources. It must be writable, or numba will not read it."""
    name = f"kernels-{_fingerprint()}"
    candidates = [root / name for root in _cache_roots()]
    if not numba.config.CACHE_DIR:
        # Unless the user chose a place, a cache that is filled already comes first.
        candidates.sort(key=lambda directory: not os.path.exists(directory / _MANIFEST))

    for directory in candidates:
        if _is_writable(directory):
            return directory
    raise OSError(
        f"cannot write compiled kernels to {', '.join(map(str, _cache_roots()))}; "
        "set NUMBA_CACHE_DIR to a writable directory."
    )


def _is_sound(directory: Path) -> bool:
    """Whether a cache holds exactly the files that were compiled into it.

    Damaged machine code may crash or give wrong numbers, so it must be detected before loading.
    """
    recorded = _read(directory / _MANIFEST).splitlines()
    return bool(recorded) and recorded == list(_checksums(directory).values())


def _fill(directory: Path) -> None:
    """Delete the files that do not match the manifest, and compile the kernels that are missing."""
    print(
        "vem-petsc: compiling the kernels; later runs reuse them ...", file=sys.stderr, flush=True
    )

    recorded = _read(directory / _MANIFEST).splitlines()
    for path, line in _checksums(directory).items():
        if line not in recorded:
            path.unlink(missing_ok=True)

    for registered in Kernel.registry:
        registered.compiled = registered.load(directory)
    (directory / _MANIFEST).write_bytes(b"\n".join(_checksums(directory).values()))


def _checksums(directory: Path) -> dict[Path, bytes]:
    """A line of the manifest for each of numba's index and data files in a cache."""
    return {
        path: os.fsencode(f"{_digest(path)}  {path.relative_to(directory)}")
        for path in sorted(directory.glob("*/*.nb[ic]"))
    }


def _fingerprint() -> str:
    """A digest of all that compiled code depends on.

    By itself, numba would not notice a change to an imported constant, or to an inlined function in
    another file. The sources' paths count too, because numba names its cache files after them.
    """
    signatures_and_constants = sorted(
        repr((registered.signature, _constants(registered.function)))
        for registered in Kernel.registry
    )
    state = (
        sorted(_SOURCES.items()),
        signatures_and_constants,
        llvmlite.binding.get_host_cpu_name(),
        llvmlite.binding.get_host_cpu_features().flatten(),
        numba.config.CPU_NAME,
        numba.config.CPU_FEATURES,
        numba.config.ENABLE_AVX,
        numba.__version__,
        sys.version_info[:2],
    )
    return hashlib.sha256(repr(state).encode()).hexdigest()[:16]


def _constants(function: Callable[..., object]) -> dict[str, float]:
    """The numeric constants of a function's module, which numba freezes into the machine code."""
    return {
        name: value
        for name, value in function.__globals__.items()
        if name.isupper() and isinstance(value, int | float)
    }


def _cache_roots() -> Iterator[Path]:
    """The directories in which the cache may lie, the best first."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield _PACKAGE / "__pycache__"

    cache_home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    yield Path(cache_home) / "vem-petsc"

    # The cache holds code that will be run, so no other user may be able to write to it.
    temporary = Path(tempfile.gettempdir()) / f"vem-petsc-{os.getuid()}"
    with contextlib.suppress(OSError):
        temporary.mkdir(mode=0o700, exist_ok=True)
        status = temporary.lstat()
        is_open_to_others = status.st_mode & 0o077
        if status.st_uid == os.getuid() and not is_open_to_others:
            yield temporary


def _is_writable(directory: Path) -> bool:
    """Whether files can be written to a directory. The directory is created if it is missing."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return False
    return True


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold an exclusive lock on a file, after waiting for any other process that holds it."""
    with path.open("w") as file:
        # Some cluster file systems have no locks. Every rank then compiles, which is only slow.
        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        yield
