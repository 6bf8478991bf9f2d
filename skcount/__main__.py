"""``python -m skcount``."""

from skcount._cli.main import main

if __name__ == "__main__":
    main()
