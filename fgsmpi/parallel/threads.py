"""One BLAS thread to a rank, unless the user has said otherwise."""

import os

VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def chosen_by_user() -> bool:
    return any(os.environ.get(name) for name in VARIABLES)


def default_to_one() -> None:
    """Call before NumPy is imported."""
    if not chosen_by_user():
        os.environ.update(dict.fromkeys(VARIABLES, "1"))
