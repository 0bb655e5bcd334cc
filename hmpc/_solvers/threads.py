"""A limit on the threads of BLAS."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager[object]:
    """A context in which BLAS uses one thread.

    NumPy and SciPy each have their own threads, which take the cores from each other when small calls alternate. That
    can take ten times as long. The last digits would also depend on the number of cores.
    """
    context: AbstractContextManager[object] = _libraries().limit(limits=1, user_api="blas")
    return context
