"""The command group, and how errors and signals become exit statuses."""

import atexit
import gc
import logging
import signal
import sys
import threading
import time
import warnings
from collections import Counter
from importlib import import_module
from types import FrameType

import click

from mvgs_storage.common.errors import InputError, logger
from mvgs_storage.common.keywords import called_from, declared_encoding, encoded_as

BAD_INPUT = 2
NOT_CONVERGED = 3

# In the order of a breeder's work. Each module has a `command`.
_MODULES = {
    "demo": "demo",
    "import": "importing",
    "info": "info",
    "fit": "fit",
    "predict": "predict",
    "cv": "cv",
    "select": "select",
    "cross": "cross",
    "scan": "scan",
    "compare": "compare",
    "simulate": "simulate",
    "submit": "submit",
}
_READ_NO_TEXT = ("demo", "compare", "submit")
# It holds for every file that a command reads, so no command has to pass it on.
_ENCODING = click.Option(
    ["--encoding"],
    metavar="NAME",
    expose_value=False,
    callback=lambda context, option, name: declared_encoding.set(name),  # `main` resets it
    help="Of text files that are not UTF-8, such as cp1252.",
)
_SILENT_SECONDS = 10.0


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        command = import_module(f"mvgs_dask.cli.{_MODULES[cmd_name]}").command
        if cmd_name not in _READ_NO_TEXT and _ENCODING not in command.params:
            command.params.append(_ENCODING)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            _warn_of_repeats(command, rest)
        return name, command, rest


def _warn_of_repeats(command: click.Command, arguments: list[str]) -> None:
    """Click keeps only the last value of an option that does not add up, and says nothing."""
    context = click.Context(command, resilient_parsing=True, **command.context_settings)
    values, _, given = command.make_parser(context).parse_args(list(arguments))
    for option, count in Counter(given).items():
        if count == 1 or not isinstance(option, click.Option) or option.multiple:
            continue
        if option.secondary_opts:  # such as --line-effect and --no-line-effect
            last = (option.opts if values[option.name] else option.secondary_opts)[0]
        elif option.is_flag:
            continue
        else:
            last = values[option.name]
        logger.warning(f"{option.opts[0]} was given {count} times; only the last counts ({last}).")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="mvgs-dask")
def mvgs() -> None:
    """Multivariate genomic prediction over many environments and traits."""


class _Screen(logging.StreamHandler):
    """Shows the messages, and a sign of life whenever a step has been silent for long."""

    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self._started = self._last = time.monotonic()
        self._ended = threading.Event()
        threading.Thread(target=self._watch, name="mvgs-progress", daemon=True).start()

    def format(self, record: logging.LogRecord) -> str:
        self._last = time.monotonic()
        return ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()

    def close(self) -> None:
        self._ended.set()
        super().close()

    def _watch(self) -> None:
        patience = _SILENT_SECONDS
        while not self._ended.wait(patience / 10):
            if time.monotonic() - self._last >= patience:
                spent = time.monotonic() - self._started
                logger.info(f"Still working, after {spent:,.0f} s")
                patience = max(_SILENT_SECONDS, spent / 20)  # so that a long job's log stays short


def _terminate(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # our own process, whose end would wait up to a second for the collector
        atexit.register(gc.freeze)
    handlers, level, screen = logger.handlers, logger.level, _Screen()
    logger.handlers = [screen]
    logger.setLevel(logging.INFO)
    # Unwinding on SIGTERM lets half-written outputs and local workers be cleaned up.
    signal.signal(signal.SIGTERM, _terminate)
    # Ctrl-C can fall between the making of one of Dask's coroutines and its start.
    warnings.filterwarnings("ignore", "coroutine .* was never awaited", RuntimeWarning)
    try:
        with called_from("command line"), encoded_as(None):
            status = mvgs.main(arguments, prog_name="mvgs", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = BAD_INPUT
    except click.Abort:
        click.echo("Interrupted.", err=True)
        status = 128 + signal.SIGINT
    except (InputError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        status = BAD_INPUT
    except MemoryError:
        click.echo("Error: out of memory. Set --memory to what is free.", err=True)
        status = BAD_INPUT
    finally:
        screen.close()
        logger.handlers = handlers
        logger.setLevel(level)
    sys.exit(status or 0)
