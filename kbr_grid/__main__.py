"""`python -m kbr_grid` is the command `kbr-grid`."""

import sys

from kbr_grid.cli import main

if __name__ == "__main__":
    sys.exit(main())
