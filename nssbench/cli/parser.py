"""Reads the command and its flags, calls the command, and turns its errors into one line.

A command is the function `nssbench.cli.MODULE.MODULE`, which takes the `key=value` words and returns the exit
code. Its help is its module's docstring, which is read without importing the module, so that help is instant.
"""

import argparse
import ast
import atexit
import gc
import io
import os
import pkgutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import metadata
from pathlib import Path
from typing import NoReturn

from nssbench.config import catalog
from nssbench.config.user_code import explain
from nssbench.errors import UsageError, unknown_name
from nssbench.model import gpu_options

MODULES = {
    name: name
    for name in ("run", "reproduce", "report", "table", "score", "rescore", "export", "check", "certify")
}
MODULES["list"] = "listing"
EXAMPLES = """
examples:
  nssbench run target=mog10 sampler=nss
  nssbench run -m target=model.py:my_target seed=0,1,2 out=DIR
  nssbench reproduce profile=quick
  nssbench score target=fab_gmm40 samples=FILE out=DIR

`nssbench COMMAND --help` shows a command's keys. Set NSSBENCH_TRACEBACK=1 to see where an error came from.
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. Settings are written key=value; see `nssbench --help`.")


@contextmanager
def _in_utf8() -> Iterator[None]:
    """A locale's own encoding may lack a table's symbols, or the letters of a user's names."""
    with ExitStack() as restorers:
        # Standard output gives back a path's bytes as they came, and standard error can never fail.
        for stream, errors in [(sys.stdout, "surrogateescape"), (sys.stderr, "backslashreplace")]:
            if isinstance(stream, io.TextIOWrapper):
                restorers.callback(stream.reconfigure, encoding=stream.encoding, errors=stream.errors)
                stream.reconfigure(encoding="utf-8", errors=errors)
        yield


@_in_utf8()
def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command line.

    Args:
        argv: The words after `nssbench`; by default those of this process.

    Returns:
        The exit code: 0 for success, 1 if a job failed, 2 for bad input and 130 after Ctrl-C.
    """
    if argv is None:
        # This process is the command. It need not search JAX's and TFP's many objects for garbage as it ends.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    parser = _Parser(
        prog="nssbench",
        description="Nested Slice Sampling: the paper's reproduction, and a benchmark suite for samplers.",
        add_help=False,
    )
    parser.add_argument("command", nargs="?", help="one of those below")
    parser.add_argument("words", nargs="*", default=[], metavar="key=value", help="the command's settings")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep: one folder a run under out=")
    parser.add_argument(
        "-cd",
        "--config-dir",
        metavar="DIR",
        help="your own YAML files, in DIR/target, DIR/sampler, DIR/study",
    )
    parser.add_argument("-h", "--help", action="store_true", help="show this help, or a command's")
    parser.add_argument("--version", action="store_true", help="show the version")
    try:
        arguments = parser.parse_intermixed_args(argv)
        command = arguments.command
        if command is not None and command not in MODULES:
            raise unknown_name("command", command, MODULES)
        if arguments.version:
            print(f"nssbench {metadata.version('nssbench')}")
        elif command is None:
            summaries = "".join(f"  {name:10} {_help_of(name).splitlines()[0]}\n" for name in MODULES)
            print(f"{parser.format_help()}\ncommands:\n{summaries}{EXAMPLES}", end="")
        elif arguments.help:
            print(f"usage: nssbench {command} [--config-dir DIR] [key=value ...]\n\n{_help_of(command)}")
        else:
            with catalog.user_folder(arguments.config_dir):
                return _call(command, arguments.words, arguments.multirun)
        return 0
    except KeyboardInterrupt:
        print("\nnssbench: interrupted. The same command goes on from the last checkpoint.", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("NSSBENCH_TRACEBACK"):
            raise
        if isinstance(error, MemoryError):
            error = UsageError(f"Out of memory ({explain(error)}). Ask for a smaller run, or allow it more.")
        print(f"nssbench: {explain(error)}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1


def _help_of(command: str) -> str:
    return str(ast.get_docstring(ast.parse(Path(__file__).with_stem(MODULES[command]).read_bytes())))


def _call(command: str, words: list[str], is_sweep: bool) -> int:
    if is_sweep and command != "run":
        raise UsageError(f"Only `run` sweeps. Leave -m out of `{command}`.")
    gpu_options.apply_to_process()
    module = MODULES[command]
    return pkgutil.resolve_name(f"nssbench.cli.{module}:{'sweep' if is_sweep else module}")(words)
