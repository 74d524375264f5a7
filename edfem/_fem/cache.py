"""Compiled code on disk, safe against runs that start together or are killed while compiling.

Nothing is tuned to the compiling machine's CPU, since a cluster's nodes share one cache.
"""

import atexit
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

from edfem._errors import RunError
from edfem._locks import lock
from edfem._parallel import together

_FLAGS = [
    "-O3",
    "-std=c99",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-freciprocal-math",
    "-fPIC",
    "-shared",
]
_NO_COMPILER = "install a C compiler (apt install gcc, or conda install c-compiler), or set CC"


@cache
def directory() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    path = Path(os.environ.get("EDFEM_CACHE") or Path(home, "edfem")).absolute()
    with suppress(OSError):
        path.mkdir(parents=True, exist_ok=True)
    if os.access(path, os.W_OK):
        return path
    # A read-only image: start from what it holds, in a folder of our own.
    private = Path(tempfile.mkdtemp(prefix="edfem-cache-"))
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    with suppress(OSError):
        shutil.copytree(path, private, dirs_exist_ok=True, copy_function=shutil.copyfile)
    private.chmod(0o700)
    return private


def load_library(key: str, source: Callable[[], str]) -> ctypes.CDLL:
    """The library that `key` identifies. `source` is called only if it is not yet compiled."""
    digest = hashlib.sha256(f"{platform.machine()}{_FLAGS}{key}".encode()).hexdigest()[:32]
    path = directory() / f"kernels_{digest}.so"
    with suppress(OSError):
        return ctypes.CDLL(str(path))
    with lock(path.with_suffix(".lock")):
        with suppress(OSError):
            return ctypes.CDLL(str(path))
        with tempfile.TemporaryDirectory(dir=directory()) as scratch:
            Path(scratch, "kernels.c").write_text(source())
            compiler = shlex.split(os.environ.get("CC") or "cc")
            command = [*compiler, *_FLAGS, "kernels.c", "-o", "kernels.so", "-lm"]
            try:
                subprocess.run(command, cwd=scratch, check=True, capture_output=True, text=True)
            except (FileNotFoundError, subprocess.CalledProcessError) as error:
                detail = getattr(error, "stderr", None) or error
                raise RunError(f"cannot compile: {str(detail)[-300:]}; {_NO_COMPILER}") from None
            os.replace(Path(scratch, "kernels.so"), path)
    return ctypes.CDLL(str(path))


def compile_form(form: Any, comm: MPI.Intracomm) -> Any:
    """A DOLFINx form, from FFCx's cache."""
    # A folder and a lock for each form, so that no run waits for a form that it does not need.
    folder = directory() / f"form_{form.signature()[:32]}"
    options = {"cache_dir": folder}
    with together(comm), lock(folder.with_suffix(".lock")):
        # FFCx takes a source with no 'cached' mark for work in progress, and would wait for it.
        for source in folder.glob("libffcx_*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        try:
            compiled = dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
        except Exception as error:  # cffi and setuptools have errors of their own
            raise RunError(
                f"cannot compile: {str(error)[-300:]}; {_NO_COMPILER}, with Python's headers"
            ) from None
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    boundaries = form.subdomain_data()[form.ufl_domain()].get("exterior_facet", [])
    facets = sorted(dict(pair for pairs in boundaries for pair in pairs).items())
    domains = {dolfinx.fem.IntegralType.exterior_facet: facets} if facets else {}
    coefficients = {function: function for function in form.coefficients()}
    constants = {constant: constant for constant in form.constants()}
    return dolfinx.fem.create_form(
        compiled, spaces, spaces[0].mesh, domains, coefficients, constants
    )
