"""`python -m jfde`."""

import sys

from jfde.cli import main

sys.exit(main())
