"""`python -m gpusim` runs the `gpusim` command."""

import sys

from .cli import main

sys.exit(main())
