"""The `sparsekrig` script, and `python -m sparsekrig_service.cli` for where that is not on the path."""

import atexit
import gc

from sparsekrig_service.cli import main


def script() -> None:
    # Searching the imported modules for garbage, while they load and at exit, is a quarter of a small job.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    main()


if __name__ == "__main__":
    script()
