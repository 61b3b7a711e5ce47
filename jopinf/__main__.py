import sys

from jopinf.cli import main

sys.exit(main())
