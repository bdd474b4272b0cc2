"""`python -m parenkf`."""

import sys

from parenkf.cli.main import main

sys.exit(main())
