"""`python -m jaxeco` is the command line."""

import sys

from jaxeco.cli import main

if __name__ == "__main__":
    sys.exit(main())
