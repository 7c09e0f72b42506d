"""``python -m aoadmm``."""

import sys

from aoadmm.cli import main

if __name__ == "__main__":
    sys.exit(main())
