"""Give back what set-up has freed, which glibc would otherwise keep for the whole run."""

import ctypes


def release_freed_memory() -> None:
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
