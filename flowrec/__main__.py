"""`python -m flowrec` is the command line."""

from flowrec.flows.cli import main

if __name__ == "__main__":
    main()
