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
import sys
import sysconfig
import tempfile
import threading
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ffcx
import ufl

from edfem._support.errors import RunError
from edfem._support.locks import taking_turns
from edfem._support.parallel import is_first_rank, together

_FLAGS = [
    "-O3",
    "-std=c99",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-freciprocal-math",
    "-fPIC",
    "-shared",
]
_CHOICES = ("CC", "CFLAGS")  # the variables that change what is built
_CHECKSUM = "checksum"
_SILENCE = 5.0  # seconds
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


@contextmanager
def _saying_so() -> Iterator[None]:
    """A long silence would look like a hang. Another rank may be the one that compiles."""
    words = "edfem: compiling this model, which may take a minute. Later runs find it in the cache."
    timer = threading.Timer(_SILENCE, lambda: print(words, file=sys.stderr, flush=True))
    if is_first_rank():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _cached[T](kind: str, key: object, load: Callable[[Path], T], build: Callable[[Path], T]) -> T:
    """Load an entry from the cache, or build it. Each compiler has its own entries.

    If the chosen compiler fails, as on a cluster's nodes that have none, the default compiler's
    entry is loaded instead.
    """
    chosen = {name: os.environ[name] for name in _CHOICES if os.environ.get(name)}
    if "CC" in chosen:
        chosen["CC"] = shlex.join(_compiler())
    try:
        return _entry(directory() / f"{kind}_{_digest(key, chosen)}", load, build)
    except RunError:
        chosen.pop("CC", None)
        with suppress(OSError, ImportError):
            return load(_verified(directory() / f"{kind}_{_digest(key, chosen)}"))
        raise


def _words_of(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise RunError(f"cannot compile: {variable} cannot be read ({error}); mend it") from None


def _compiler() -> list[str]:
    """The compiler's command. It runs in another folder, so a relative path is made absolute."""
    program, *arguments = _words_of("CC") or ["cc"]
    return [os.path.abspath(program) if os.sep in program else program, *arguments]


def _entry[T](entry: Path, load: Callable[[Path], T], build: Callable[[Path], T]) -> T:
    """Load or build a cache entry: a folder that appears whole, by a rename, and never changes.

    So reading needs no lock, and an entry that is damaged or another user's is built again.
    """
    with suppress(OSError, ImportError):
        return load(_verified(entry))
    with _saying_so(), taking_turns(entry.with_suffix(".lock")):
        with suppress(OSError, ImportError):
            return load(_verified(entry))
        draft = directory() / f"draft_{uuid.uuid4().hex}"
        draft.mkdir()
        try:
            built = build(draft)
            (draft / _CHECKSUM).write_bytes(_checksum(draft))
            try:
                load(_verified(entry))
            except (OSError, ImportError):
                shutil.rmtree(entry, ignore_errors=True)
            with suppress(OSError):
                draft.rename(entry)
            return built
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _checksum(entry: Path) -> bytes:
    return b" ".join(b"%d" % zlib.crc32(path.read_bytes()) for path in sorted(entry.glob("*.so")))


def _verified(entry: Path) -> Path:
    """Check an entry's checksum, since loading a truncated library would kill the process."""
    if (entry / _CHECKSUM).read_bytes() != _checksum(entry):
        raise OSError(f"{entry} is damaged")
    return entry


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr((platform.machine(), *parts)).encode()).hexdigest()[:32]


def load_library(
    key: str, source: Callable[[], str], more_flags: Sequence[str] = ()
) -> ctypes.CDLL:
    """Load the library that `key` identifies. `source` is called only if it must be compiled."""
    flags = [*_FLAGS, *more_flags, *_words_of("EDFEM_CFLAGS")]

    def load(folder: Path) -> ctypes.CDLL:
        return ctypes.CDLL(str(folder / "kernels.so"))

    def build(folder: Path) -> ctypes.CDLL:
        (folder / "kernels.c").write_text(source())
        command = [*_compiler(), *flags, "kernels.c", "-o", "kernels.so", "-lm"]
        try:
            subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            detail = getattr(error, "stderr", None) or error
            raise RunError(f"cannot compile: {str(detail)[-300:]}; {_NO_COMPILER}") from None
        return load(folder)

    return _cached("kernels", (flags, key), load, build)


def compile_form(form: ufl.Form, comm: MPI.Intracomm) -> dolfinx.fem.Form:
    """Compile a UFL form for DOLFINx. Each form has its own folder in the cache."""

    def jit(folder: Path) -> dolfinx.fem.forms.CompiledForm:
        return dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options={"cache_dir": folder})

    def load(folder: Path) -> dolfinx.fem.forms.CompiledForm:
        # FFCx would wait for a source that has no 'cached' mark, and compile where there is none.
        if not all(any(folder.glob(f"libffcx_*.{end}")) for end in ("c", "c.cached", "so")):
            raise FileNotFoundError
        return jit(folder)

    def build(folder: Path) -> dolfinx.fem.forms.CompiledForm:
        given = os.environ.get("CC")
        try:
            if given:
                os.environ["CC"] = shlex.join(_compiler())
            return jit(folder)
        except Exception as error:  # cffi and setuptools have errors of their own
            raise RunError(
                f"cannot compile: {str(error)[-300:]}; {_NO_COMPILER}, with Python's headers"
            ) from None
        finally:
            if given:
                os.environ["CC"] = given

    settings = ffcx.__version__, ffcx.get_options(), sysconfig.get_config_vars("SOABI", "CFLAGS")
    with together(comm):
        compiled = _cached("form", (form.signature(), settings), load, build)
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    boundaries = form.subdomain_data()[form.ufl_domain()].get("exterior_facet", [])
    facets = sorted(dict(pair for pairs in boundaries for pair in pairs).items())
    domains = {dolfinx.fem.IntegralType.exterior_facet: facets} if facets else {}
    coefficients = {function: function for function in form.coefficients()}
    constants = {constant: constant for constant in form.constants()}
    return dolfinx.fem.create_form(
        compiled, spaces, spaces[0].mesh, domains, coefficients, constants
    )
