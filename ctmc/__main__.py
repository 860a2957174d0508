"""`python -m ctmc` is the `ctmc` command."""

from ctmc.cli.app import main

if __name__ == "__main__":
    main()
