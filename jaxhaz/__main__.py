"""`python -m jaxhaz`."""

import sys

from jaxhaz.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
