"""The command line of the scripts that work on some of the built-in targets."""

import argparse
from collections.abc import Collection


def chosen_targets(known: Collection[str], description: str) -> list[str]:
    """Returns the targets that the command line names, or all the known ones if it names none."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("targets", nargs="*", default=list(known), help=f"any of {', '.join(known)}")
    names = parser.parse_args().targets
    if unknown := set(names) - set(known):
        parser.error(f"this script does not cover {', '.join(sorted(unknown))}")
    return names
