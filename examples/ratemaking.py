"""The ``skcount`` command, which here also saves its figures in ``figures/`` by default."""

import sys

from skcount._cli.main import main

if __name__ == "__main__":
    main(["--figures", "figures", *sys.argv[1:]])
