import sys

from manyarms.flows.cli.main import main

sys.exit(main())
