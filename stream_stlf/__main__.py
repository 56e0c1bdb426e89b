"""`python -m stream_stlf` is the `stlf` command."""

from stream_stlf.cli.main import main

if __name__ == "__main__":
    main()
