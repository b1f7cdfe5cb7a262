"""One thread to a rank in each numerical library, unless the user has said otherwise for that library."""

import contextlib
import os
from collections.abc import Iterator

# By threadpoolctl's name of the library, its own variable first. All obey OMP_NUM_THREADS too.
_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
    "accelerate": ("VECLIB_MAXIMUM_THREADS",),
    "openmp": ("OMP_NUM_THREADS",),
}


def _chosen_by_user(library: str) -> bool:
    own = _VARIABLES.get(library, ())
    return any(os.environ.get(name, "").strip(" 0") for name in (*own, "OMP_NUM_THREADS"))


def default_to_one() -> None:
    """For the command. Call before NumPy is imported."""
    os.environ.update(
        {names[0]: "1" for library, names in _VARIABLES.items() if not _chosen_by_user(library)}
    )


@contextlib.contextmanager
def limited() -> Iterator[None]:
    """The same for a caller's process, whose libraries are loaded already."""
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    unchosen = [pool["internal_api"] for pool in pools.info() if not _chosen_by_user(pool["internal_api"])]
    with pools.select(internal_api=unchosen).limit(limits=1):
        yield
