"""The entry point: lists the commands, and turns every failure into one line and a status."""

import atexit
import ctypes
import gc
import os
import platform
import signal
import sys
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from fishstream import __version__
from fishstream.cli import lenses, viewing
from fishstream.cli.console import say, show_messages, write_unicode
from fishstream.cli.convert import convert
from fishstream.cli.help import HelpCommand, HelpGroup
from fishstream.cli.shell import with_wildcards_expanded
from fishstream.errors import FishstreamError, reason
from fishstream.system.interrupts import STOP_SIGNALS

COMMANDS = (
    viewing.demo,
    viewing.preview,
    convert,
    viewing.serve,
    lenses.info,
    lenses.fit,
    lenses.calibrate,
    lenses.export,
    lenses.profiles,
    lenses.cameras,
)
SIGNAL_STATUS = 128  # plus the signal's number
DEBUG_VARIABLE = "FISHSTREAM_DEBUG"
GARBAGE_THRESHOLD = 200_000  # more than start-up makes
# For glibc's mallopt. With an arena for each thread, what one thread frees is lost to the others;
# and memory that goes back to the system has to be faulted in again for the next frame.
MALLOC_OPTIONS = {
    "M_ARENA_MAX": (-8, 1),
    "M_MMAP_THRESHOLD": (-3, 32 * 2**20),
    "M_TRIM_THRESHOLD": (-1, 128 * 2**20),
}

_stop_signal = signal.SIGINT


def overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Turn fisheye and 360 video into pictures that people can watch.

    Examples:
      fishstream demo
      fishstream preview
      fishstream convert clip.mp4 -o sphere.mp4
      fishstream convert --help
    """
    if context.invoked_subcommand is None:
        print(f"fishstream {__version__}" if version else context.get_help())
        raise typer.Exit


def _wrapped(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with wildcards expanded before it, and Ctrl-C reported after it."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**with_wildcards_expanded(arguments))
        except KeyboardInterrupt as interruption:  # Typer would drop the partial file's name
            say(f"stopped; {interruption}" if str(interruption) else "stopped")
            raise typer.Exit(SIGNAL_STATUS + _stop_signal) from None

    return run


def build_app(arguments: list[str]) -> typer.Typer:
    """Return the Typer app. If the arguments name a command, only that one is set up, for speed."""
    app = typer.Typer(
        cls=HelpGroup,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True)(overview)
    named = [command for command in COMMANDS if command.__name__ in arguments[:1]]
    for command in named or COMMANDS:
        app.command(cls=HelpCommand)(_wrapped(command))
    return app


def _interrupt(number: int, _: object) -> None:
    global _stop_signal
    _stop_signal = signal.Signals(number)
    if _stop_signal.name == "SIGHUP":  # it comes from the shell, and again from the system
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def run(arguments: list[str]) -> int:
    """Run a command line and return its exit status."""
    show_messages()
    app = build_app(arguments)
    try:
        return int(app(arguments, prog_name="fishstream", standalone_mode=False) or 0)
    except FishstreamError as error:
        say(f"error: {error}")
        return error.exit_status
    except typer.TyperException as error:
        say(f"error: {error.format_message()}")
        return error.exit_code
    except MemoryError:
        say("error: there is not enough memory; try a smaller --size")
    except Exception as error:
        if os.environ.get(DEBUG_VARIABLE):
            raise
        say(f"error: {type(error).__name__}: {reason(error)} (set {DEBUG_VARIABLE}=1 for details)")
    return 1


def main() -> None:
    tune_process()
    write_unicode()
    for number in STOP_SIGNALS:
        is_under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
        if not is_under_nohup:
            signal.signal(number, _interrupt)
    sys.exit(run(sys.argv[1:]))


def tune_process() -> None:
    """Change settings of the whole process, as the command line may and the library may not."""
    # Loading numba makes objects by the hundred thousand, which are not worth searching for
    # garbage, and BLAS would start threads that nothing here gives work to.
    gc.set_threshold(GARBAGE_THRESHOLD)
    atexit.register(gc.freeze)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # This lets media/process_settings.py silence the decoders, here and in worker processes.
    os.environ["FISHSTREAM_OWNS_PROCESS"] = "1"
    if platform.libc_ver()[0] == "glibc":
        for option, value in MALLOC_OPTIONS.values():
            ctypes.CDLL(None).mallopt(option, value)
