"""`python -m dae2sco` is the `dae2sco` command."""

from dae2sco.cli import main

if __name__ == "__main__":
    main()
