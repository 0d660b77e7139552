"""`python -m bihaar_cli` is the same as `poisson-denoise`."""

from bihaar_cli.cli.main import main

if __name__ == "__main__":
    main()
