"""A log for the script's own messages. To watch a solver, use PETSc's options: `-snes_monitor`."""

import enum
import logging
import os

__all__ = ["LogLevel", "get_log_level", "log", "set_log_level", "set_output_file"]

_logger = logging.getLogger("vem_petsc")


class LogLevel(enum.IntEnum):
    """The levels of Python's `logging`, under DOLFINx's names."""

    TRACE = 5
    DEBUG = logging.DEBUG
    INFO = logging.INFO
    WARNING = logging.WARNING
    ERROR = logging.ERROR
    CRITICAL = logging.CRITICAL
    OFF = 100


def set_log_level(level: LogLevel) -> None:
    """Show the messages of this level and above."""
    _logger.setLevel(level)
    if not _logger.hasHandlers():
        _logger.addHandler(logging.StreamHandler())


def get_log_level() -> LogLevel:
    """The lowest level that is shown."""
    return min(level for level in LogLevel if level >= _logger.getEffectiveLevel())


def set_output_file(filename: str | os.PathLike[str]) -> None:
    """Add the messages to a file from now on."""
    for handler in _logger.handlers[:]:
        _logger.removeHandler(handler)
        handler.close()
    _logger.addHandler(logging.FileHandler(filename, encoding="utf-8"))


def log(level: LogLevel, message: str) -> None:
    """Log a message on this rank."""
    _logger.log(level, "%s", message)
