import sys

from manyarms.flows.cli import main

sys.exit(main())
