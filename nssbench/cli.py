"""The command line. Help and lists load nothing heavy."""

import argparse
import os
import pkgutil
import sys
from collections.abc import Sequence

from nssbench.errors import UsageError, first_line, unknown_name
from nssbench.runners import catalog

COMMANDS = ("run", "reproduce", "report", "score", "export", "list")
EXAMPLES = """\
commands:
  run        one run, or with -m a sweep over comma-separated values
  reproduce  the paper's tables and figures
  report     redraw tables and figures from stored runs
  score      score a file of samples, as a stored run
  export     write a target as plain arrays
  list       the targets, samplers, studies and profiles; with a name, its settings

examples:
  nssbench run target=mog10 sampler=nss sampler.num_live=2000 seed=0 out=DIR
  nssbench run -m target=mog10,funnel sampler=nss,smc_hmc seed=0,1,2 out=DIR
  nssbench run target=model.py:my_target precision=float64 max_seconds=60
  nssbench reproduce profile=quick study=mog10 workers=2 out=DIR
  nssbench report out=DIR
  nssbench score target=fab_gmm40 samples=FILE out=DIR
  nssbench export target=fab_gmm40 out=DIR
  nssbench list nss

Set NSSBENCH_TRACEBACK=1 to see where an error came from.
"""


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="nssbench",
        description="Nested Slice Sampling: the paper's reproduction, and a benchmark suite for samplers.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", nargs="?", help=", ".join(COMMANDS))
    parser.add_argument("overrides", nargs="*", default=[], metavar="key=value", help="Hydra overrides")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep: one folder a run under out=")
    arguments = parser.parse_intermixed_args(argv)
    if arguments.command is None:
        parser.print_help()
        return 0
    try:
        return _dispatch(arguments.command, arguments.overrides, arguments.multirun)
    except KeyboardInterrupt:
        print("\nnssbench: interrupted. Finished runs are stored; the same command goes on.", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("NSSBENCH_TRACEBACK"):
            raise
        is_usage = isinstance(error, UsageError)
        print(f"nssbench: {error if is_usage else first_line(error)}", file=sys.stderr)
        return 2 if is_usage else 1


def _dispatch(command: str, overrides: list[str], multirun: bool) -> int:
    if command not in COMMANDS:
        raise unknown_name("command", command, COMMANDS)
    if multirun and command != "run":
        raise UsageError(f"Only `run` sweeps. Leave -m out of `{command}`.")
    if command == "list":
        print("\n".join(map(_show, overrides)) if overrides else _overview())
        return 0
    # This process only checks jobs on a GPU that its worker then needs.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if command in ("score", "export"):
        return pkgutil.resolve_name(f"nssbench.runners.{command}_command:{command}")(overrides)
    from nssbench.runners import commands

    return commands.run(overrides, multirun) if command == "run" else getattr(commands, command)(overrides)


def _overview() -> str:
    lines = []
    for group, heading in catalog.GROUPS.items():
        lines.append(heading)
        for name in catalog.names(group):
            config = catalog.read(group, name)
            lines.append(f"  {name:28} {config.get('_about_', config)['summary']}")
        lines.append("")
    return "\n".join(lines[:-1])


def _show(name: str) -> str:
    paths = [catalog.path(group, name) for group in catalog.GROUPS if name in catalog.names(group)]
    if not paths:
        raise unknown_name(
            "name", name, {known for group in catalog.GROUPS for known in catalog.names(group)}
        )
    return "\n".join(f"# {path.parent.name} {name}\n{path.read_text(encoding='utf-8')}" for path in paths)
