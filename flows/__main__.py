"""`python -m flows` is the command line, under the name that earlier releases gave it."""

from flowrec.flows.cli import main

if __name__ == "__main__":
    main()
