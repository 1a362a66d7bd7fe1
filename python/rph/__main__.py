"""`python -m rph` is the `rph` command."""

import sys

from rph._cli import main

if __name__ == "__main__":
    sys.exit(main())
