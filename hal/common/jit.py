"""The one way kernels are compiled: cached on disk, and free of the GIL."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _source_stamp() -> str:
    """Checksum every file that holds compiled code.

    Numba renews a cached kernel only when that kernel's own file changes, so an edit to a callee
    in another file would leave stale machine code in use. The stamp goes into the cache's names.
    """
    root = Path(__file__).parents[1]
    files = [
        root / "common/jit.py",
        root / "common/simd.py",
        *root.glob("basis/*.py"),
        *root.glob("solver/*.py"),
    ]
    sources = (path.read_bytes() for path in sorted(files))
    return f"{zlib.crc32(b''.join(sources)):08x}"


_STAMP = _source_stamp()


def _compiler(**options: Any) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{_STAMP}"
        compiled = numba.njit(
            nogil=True,
            error_model="numpy",
            fastmath={"reassoc", "contract", "nsz"},
            no_cfunc_wrapper=True,
            **options,
        )(function)
        return cast(Function, compiled)

    return decorate


#: Makes a constant a plain integer, so that Numba does not compile a callee again for its value.
integer = cast(Callable[[int], int], numba.int64)
#: A kernel that Python calls and that may allocate.
allocating_kernel = _compiler(cache=True)
#: A kernel that Python calls. Without reference counts, passing tuples of arrays costs nothing.
kernel = _compiler(cache=True, _nrt=False)
#: A kernel that only other kernels call. Calling it from Python crashes the interpreter.
helper = _compiler(_nrt=False, no_cpython_wrapper=True)
