"""`python -m pypsa_ocd` is the command line."""

from pypsa_ocd.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
