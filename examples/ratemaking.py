"""The ``skcount`` command, which here also saves its figures in ``figures/`` by default."""

from pathlib import Path

from skcount._cli.main import main

if __name__ == "__main__":
    main(figures=Path("figures"))
