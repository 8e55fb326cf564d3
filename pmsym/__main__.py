"""``python -m pmsym``."""

import sys

from pmsym.cli import main

if __name__ == "__main__":
    sys.exit(main())
