"""`python -m sim` is the `hmpc` command."""

from sim._cli import main

if __name__ == "__main__":
    main()
