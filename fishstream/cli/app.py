"""The entry point: finds the commands, and turns every failure into one line and a status."""

import importlib
import os
import pkgutil
import signal
import sys
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from fishstream import __version__
from fishstream.cli import commands
from fishstream.cli.console import say, show_messages, write_unicode
from fishstream.cli.process import tune_process
from fishstream.cli.shell import with_wildcards_expanded
from fishstream.errors import FishstreamError, reason
from fishstream.system.interrupts import STOP_SIGNALS

SIGNAL_STATUS = 128  # plus the signal's number
DEBUG_VARIABLE = "FISHSTREAM_DEBUG"

_stop_signal = signal.SIGINT


def overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Turn fisheye and 360 video into pictures people can watch. Start with: fishstream demo"""
    if context.invoked_subcommand is None:
        print(f"fishstream {__version__}" if version else context.get_help())
        raise typer.Exit


def _wrapped(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**with_wildcards_expanded(arguments))
        except KeyboardInterrupt as interruption:  # typer would swallow what it says was kept
            say(f"stopped; {interruption}" if str(interruption) else "stopped")
            raise typer.Exit(SIGNAL_STATUS + _stop_signal) from None

    return run


def _app_for(arguments: list[str]) -> typer.Typer:
    """Where a command is named, only that one is set up, which starts sooner."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True)(overview)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    named = [name for name in arguments[:1] if name in names]
    for name in named or names:
        command = importlib.import_module(f"{commands.__name__}.{name}").command
        app.command(name)(_wrapped(command))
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
    app = _app_for(arguments)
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
