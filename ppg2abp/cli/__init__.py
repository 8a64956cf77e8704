"""The `ppg2abp` command. Nothing heavy is imported until a command runs."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

from ppg2abp import __version__
from ppg2abp.cli.options import split_options
from ppg2abp.cli.usage import COMMANDS, overview, usage
from ppg2abp.errors import UserError, unknown

INTERRUPTED = 130  # the exit code that a shell gives after Ctrl-C


def _dispatch(command: str, arguments: list[str]) -> int:
    """Carry out one command, and return its exit code.

    That is its help, its resolved config, a sweep or search of many jobs, or a single run. The
    heavy imports come after the help, to keep that quick.
    """
    if command not in COMMANDS:
        raise unknown("command", command, COMMANDS)
    options = split_options(arguments)
    if {"-h", "--help"} & set(arguments):
        print(usage(command, options))
        return 0
    from ppg2abp.cli.arguments import parse
    from ppg2abp.cli.commands import execute
    from ppg2abp.experiments.config import compose
    from ppg2abp.experiments.folder import config_text

    request = parse(command, arguments)
    if options.show_config:
        print(config_text(compose(request)), end="")
    elif request.multirun or "search" in (config := compose(request)):
        from ppg2abp.cli.sweep import run

        run(request)
    else:
        execute(command, config)
    return 0


def _spare_the_collector() -> None:
    """Make Python's garbage collector run seldom, and not at all on the way out.

    Imports make a million objects that live to the end. Searching them for cycles again and again
    would take a quarter of a short recording's time.
    """
    gc.set_threshold(50_000, 1, 1)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `ppg2abp` command on `argv`, or on the process's own, and return the exit code.

    Bad input, a full disk, too little memory and Ctrl-C each print one line, with no traceback.
    """
    arguments = list(sys.argv[1:] if argv is None else argv)
    # Arrow's own allocator keeps what it has freed, where nothing else can use it.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if argv is None and arguments[:1] == ["predict"]:  # never in a caller's process
        _spare_the_collector()
    for stream in (sys.stdout, sys.stderr):  # a log in cp1252, say, lacks some of the letters
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    if not arguments or arguments[0] in ("-h", "--help", "--version"):
        print(f"ppg2abp {__version__}" if arguments == ["--version"] else overview())
        return 0
    try:
        return _dispatch(arguments[0], arguments[1:])
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
    except OSError as error:
        print(f"error: {error}. Check the path, its permissions and free space.", file=sys.stderr)
    except MemoryError:
        print(
            "error: out of memory. Free some, or use less data or fewer workers.", file=sys.stderr
        )
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to resume.", file=sys.stderr)
        return INTERRUPTED
    return 1
