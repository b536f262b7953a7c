"""Keeping the operations of the calling thread to one core, without changing the process.

After any `torch.set_num_threads`, MKL's batched LU can fail or hang on large matrices, in the caller's own code too. So
where PyTorch's library has them, this uses the settings of OpenMP and MKL that belong to one thread.
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch

_lock, _counts = threading.Lock(), list[int]()  # one for each thread that is inside `_for_the_process`


@contextmanager
def one_thread() -> Iterator[None]:
    own = torch.get_num_threads()  # which also makes a new thread take its count now, and not later
    if (library := _library()) is None:
        with _for_the_process(own):
            yield
        return
    library.omp_set_num_threads(1)
    own_in_mkl = library.MKL_Set_Num_Threads_Local(1)
    try:
        yield
    finally:
        library.omp_set_num_threads(own)
        library.MKL_Set_Num_Threads_Local(own_in_mkl)


@contextmanager
def _for_the_process(own: int) -> Iterator[None]:
    """A thread that starts during another's job inherits its one thread, so all restore what the first of them saw."""
    with _lock:
        _counts.append(_counts[0] if _counts else own)
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            torch.set_num_threads(_counts.pop())


@cache
def _library() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))
    except OSError:
        return None
    return (
        library if hasattr(library, "omp_set_num_threads") and hasattr(library, "MKL_Set_Num_Threads_Local") else None
    )
