"""`python -m llbloch`, which is the same as the command `llbloch`."""

import sys

from .cli import main

sys.exit(main())
