"""Locks on file systems with and without flock. None outlives its process for long."""

import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_HEARTBEAT, _STALE = 5.0, 300.0  # seconds


@contextmanager
def taking_turns(path: Path) -> Iterator[None]:
    """Wait for a lock so as not to repeat another process's work. If locking fails, go ahead."""
    descriptor = None
    with suppress(OSError):  # another user's file, or no flock
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold a lock on the file, or raise BlockingIOError if another process holds it."""
    with path.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:
            pass  # there is no flock, as on Lustre mounted with noflock
        else:
            yield
            return
    with _owned(path.with_name(f"{path.name}-owner")):
        yield


@contextmanager
def _owned(path: Path) -> Iterator[None]:
    """Lock without flock, by a file that names its owner, who keeps touching it while alive."""
    if _is_abandoned(path):
        path.unlink(missing_ok=True)
    try:
        with path.open("x") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}")
    except FileExistsError:
        raise BlockingIOError(0, f"if it has ended, delete {path}") from None
    done = threading.Event()

    def show_life() -> None:
        with suppress(OSError):
            while not done.wait(_HEARTBEAT):
                os.utime(path)

    threading.Thread(target=show_life, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        path.unlink(missing_ok=True)


def _is_abandoned(path: Path) -> bool:
    try:
        host, _, process = path.read_text().partition(" ")
        if host == socket.gethostname() and process.isdecimal():
            with suppress(PermissionError):  # the process is alive, and belongs to another user
                os.kill(int(process), 0)
        return time.time() - path.stat().st_mtime > _STALE
    except (FileNotFoundError, ProcessLookupError):
        return True
