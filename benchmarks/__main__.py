"""Runs the benchmarks, and with --write puts their tables into docs/benchmarks.md."""

import argparse
import compileall
import re
from importlib import import_module

from benchmarks.measure import ROOT
from dae2sco.files import write_atomically

# Each table, and the module whose function of that name makes it.
TABLES = {
    "traps": "paths",
    "paths": "paths",
    "size": "size",
    "copies": "size",
    "field": "field",
    "ranges": "ranges",
    "methods": "methods",
    "area": "methods",
    "startup": "speed",
    "peers": "scale",
    "andes": "speed",
    "kundur": "speed",
    "warm": "speed",
    "growth": "scale",
    "disturbances": "scale",
    "pegase": "large",
    "illinois": "large",
    "integrators": "integrators",
    "grids": "grids",
}
PAGE = ROOT / "docs" / "benchmarks.md"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}; default: all")
    parser.add_argument("--write", action="store_true", help="replace these tables in docs/benchmarks.md")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time in the tables methods and area")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no such table: {', '.join(sorted(unknown))}")
    compileall.compile_dir(ROOT / "dae2sco", quiet=1)  # as pip does; this Python may be set to keep no bytecode
    for name in arguments.tables or TABLES:
        text = getattr(import_module(f"benchmarks.{TABLES[name]}"), name)(arguments.jobs)
        print(f"{name}\n\n{text}\n", flush=True)
        if arguments.write:
            before, _, after = re.split(
                rf"(?s)(?<=<!-- {name} -->\n)(.*?)(?=<!-- end -->)", PAGE.read_text("utf-8"), maxsplit=1
            )
            write_atomically({PAGE: f"{before}{text}\n{after}"})


if __name__ == "__main__":
    main()
