"""Locks that keep writers apart, and readers away from a change that is under way.

There are two kinds. Writers exclude each other by POSIX locks on a hidden lock file; see `Claim`.
Readers and a writer exclude each other by `flock` on the file itself; see `reading` and `changing`.
Both kinds belong to the operating system, so they end with the process that holds them.
"""

import contextlib
import errno
import fcntl
import hashlib
import os
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path

from vem_petsc.io.storage.files import Drafts, writing_errors
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI

PATIENCE = 60.0
"""The seconds for which a call waits for a file that another program has open."""

# The two bytes of the lock file that writers lock.
_TURN = 0  # One writer locks this byte exclusively, for the length of one call.
_PRESENCE = 1  # Every writer holds a shared lock on this byte, until the writer is closed.

_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP  # From a file system without locks.
_RETRY = 1e-3  # The seconds between two attempts to lock a file.


class Claim:
    """One writer's hold on a file, from its first write until the writer is closed or dropped.

    Writers that add to a file take turns. A writer that would replace the file is refused while a
    writer of another process has a claim. Within one process the replacement succeeds, and the
    older writer is refused from then on.

    Attributes:
        replaces: Whether the next turn replaces the file.
    """

    def __init__(self, path: Path, replaces: bool) -> None:
        self.replaces = replaces
        self._path = path
        self._lock = _LockFile.of(path)
        self._generation: int | None = None  # The lock file's generation at the last write.
        self._leave: weakref.finalize | None = None  # Ends the claim, also on garbage collection.

    def drafts(self) -> Drafts:
        """New `Drafts`. If this writer is killed, the file's next writer removes them."""
        return Drafts(self._lock.prefix)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Keep all other writers out for the length of a block."""
        if self._leave is None:
            self._lock.join()
            self._leave = weakref.finalize(self, self._lock.leave)

        try:
            with contextlib.ExitStack() as stack:
                with writing_errors(self._path):
                    stack.enter_context(self._lock.turn(self._path.parent))
                self._check()
                yield

                self._lock.show_presence()
                if self.replaces:
                    self._lock.generation += 1
                self._generation = self._lock.generation
                self.replaces = False
        finally:
            if self._generation is None:  # A writer that has written nothing has no claim.
                self.release()

    def release(self) -> None:
        """Let other jobs replace the file."""
        if self._leave is not None:
            self._leave()
            self._leave = None

    def _check(self) -> None:
        """Refuse to replace another job's file, or to add to a file that has been replaced."""
        if self.replaces and self._lock.has_other_process():
            reason = (
                'another job is writing this file, so the mode "w" does not replace it; end that '
                "job, or choose another name"
            )
            raise OSError(errno.EBUSY, reason, str(self._path))

        if self._generation not in (None, self._lock.generation):
            reason = 'another writer with the mode "w" has replaced this file; open it again'
            raise OSError(errno.EBUSY, reason, str(self._path))


class _LockFile:
    """The hidden file that the writers of one target lock. The last writer to leave removes it.

    A POSIX lock belongs to a process, so all writers of one process share this object.

    The lock file is empty, except that it holds one byte during a turn. So a writer that finds the
    byte knows that another writer was killed, and may have left drafts behind.

    Attributes:
        prefix: The start of the names of the lock file and of the drafts.
        generation: How often this process has replaced the target.
    """

    _known: "weakref.WeakValueDictionary[Path, _LockFile]" = weakref.WeakValueDictionary()

    def __init__(self, target: Path) -> None:
        digest = hashlib.sha256(os.fsencode(target.name)).hexdigest()
        self.prefix = f".{digest[:16]}"
        self.generation = 0
        self._path = target.with_name(f"{self.prefix}.lock")
        self._thread_lock = threading.RLock()
        self._descriptor = -1  # While the lock file is not open.
        self._num_claims = 0

    @classmethod
    def of(cls, path: Path) -> "_LockFile":
        """The lock file of a path. All symbolic links to one target share it."""
        target = Path(os.path.realpath(path))
        return cls._known.setdefault(target, cls(target))

    def join(self) -> None:
        """Count one more claim."""
        with self._thread_lock:
            self._num_claims += 1

    def leave(self) -> None:
        """Count one claim less, and unlock the file if that was the last."""
        with self._thread_lock:
            self._num_claims -= 1
            if self._num_claims or self._descriptor < 0:
                return

            # This lock on the whole file fails if a writer of another process is present.
            with contextlib.suppress(OSError):
                _lock(fcntl.lockf, self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if _is_at(self._descriptor, self._path) and not self._has_unfinished_turn():
                    self._path.unlink()
            self._close()

    @contextlib.contextmanager
    def turn(self, folder: Path) -> Iterator[None]:
        """Wait for the other writers, and remove the drafts that a killed one left in `folder`."""
        with self._thread_lock:
            self._wait_for_turn()
            try:
                if self._has_unfinished_turn():
                    self._remove_drafts({folder, self._path.parent})
                os.ftruncate(self._descriptor, 1)
                yield
            finally:
                os.ftruncate(self._descriptor, 0)
                self._lock_byte(_TURN, fcntl.LOCK_UN)

    def show_presence(self) -> None:
        """Show other processes that this process has a claim, until its last writer leaves."""
        self._lock_byte(_PRESENCE, fcntl.LOCK_SH)

    def has_other_process(self) -> bool:
        """Whether a writer of another process has a claim."""
        try:
            self._lock_byte(_PRESENCE, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return True
        self.show_presence()  # This turns the exclusive lock into a shared one.
        return False

    def _has_unfinished_turn(self) -> bool:
        return os.fstat(self._descriptor).st_size > 0

    def _remove_drafts(self, folders: set[Path]) -> None:
        for folder in folders:
            for draft in folder.glob(f"{self.prefix}-*"):
                draft.unlink(missing_ok=True)

    def _wait_for_turn(self) -> None:
        while True:
            if self._descriptor < 0:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)

            has_locks = self._lock_byte(_TURN, fcntl.LOCK_EX)
            if not has_locks:
                warnings.warn(
                    f"the file system of {self._path.parent} has no locks, so two jobs that write "
                    "one file there may destroy it.",
                    stacklevel=1,
                )

            # A writer that left during the wait may have removed the lock file.
            if _is_at(self._descriptor, self._path):
                return
            self._close()

    def _lock_byte(self, byte: int, operation: int) -> bool:
        """Lock or unlock one byte, and return whether the file system has locks at all."""
        return _lock(fcntl.lockf, self._descriptor, operation, 1, byte)

    def _close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1


def reading(path: Path) -> contextlib.AbstractContextManager[None]:
    """Keep a file, if it exists, from changing during a block. HDF5 takes the same lock."""
    return _locked(path, os.O_RDONLY, fcntl.LOCK_SH)


def changing(path: Path) -> contextlib.AbstractContextManager[None]:
    """Keep readers away from a file, if it exists, during a block. HDF5 takes the same lock."""
    return _locked(path, os.O_RDWR, fcntl.LOCK_EX)


@contextlib.contextmanager
def held_by_root(comm: MPI.Comm, lock: contextlib.AbstractContextManager[None]) -> Iterator[None]:
    """Let rank 0 hold a lock for all ranks during a block, which may communicate. Collective."""
    try:
        with contextlib.ExitStack() as stack:
            with collective(comm):
                if comm.rank == 0:
                    stack.enter_context(lock)
            yield
            with collective(comm):
                stack.close()
    except (OSError, ValueError):
        # All ranks raise these errors, and no rank may go on before the lock is free.
        comm.Barrier()
        raise


@contextlib.contextmanager
def _locked(path: Path, access: int, kind: int) -> Iterator[None]:
    """Hold an `flock` of some kind on a file during a block. A missing file needs no lock."""
    deadline = time.monotonic() + PATIENCE
    while path.is_file():
        descriptor = os.open(path, access)
        try:
            # A writer may have replaced the file since it was opened.
            if _try_lock(descriptor, kind, path) and _is_at(descriptor, path):
                yield
                return
        finally:
            os.close(descriptor)

        if time.monotonic() > deadline:
            reason = f"the file has been locked for {PATIENCE:g} s; close it where it is open"
            raise TimeoutError(errno.ETIMEDOUT, reason, str(path))
        time.sleep(_RETRY)
    yield


def _lock(call: Callable[..., object], *arguments: int) -> bool:
    """Call `lockf` or `flock`, and return whether the file system has locks at all."""
    try:
        call(*arguments)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


def _try_lock(descriptor: int, kind: int, path: Path) -> bool:
    """Take an `flock` without waiting. Return False if someone else holds a conflicting lock."""
    try:
        _lock(fcntl.flock, descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        raise OSError(error.errno, f"cannot lock the file ({error.strerror})", str(path)) from error
    return True


def _is_at(descriptor: int, path: Path) -> bool:
    """Whether an open file is still the file at a path."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
