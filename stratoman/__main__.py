"""`python -m stratoman` is the command `stratoman`."""

from stratoman.cli import main

if __name__ == "__main__":
    main(prog_name="stratoman")
