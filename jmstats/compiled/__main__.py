"""Compile the kernels now, so that no fit waits for that: `python -m jmstats.compiled`."""

import sys

from jmstats.compiled.loading import cache_folder, is_on_disk, required
from jmstats.errors import JointModelError

if __name__ == "__main__":
    try:
        required()
    except JointModelError as error:
        sys.exit(str(error))
    if not is_on_disk():
        sys.exit(f"{cache_folder()} cannot be written. Name another folder in NUMBA_CACHE_DIR.")
    print(f"The compiled kernels are in {cache_folder()}.")
