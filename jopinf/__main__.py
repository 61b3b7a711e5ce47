"""The entry point of `python -m jopinf`, which is the same as the `jopinf` command."""

import sys

from jopinf.cli import main

sys.exit(main())
