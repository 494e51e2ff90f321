"""Run the command line, as `python -m manyarms.flows`."""

import sys

from manyarms.flows.cli.main import main

sys.exit(main())
