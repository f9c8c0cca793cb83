"""The command line: options to calls. Each command is `command` in the module of its name."""

import gc
import os
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import click

from akmvar import __version__
from akmvar.cli.process import exit_code, exit_now, stop_on_signals
from akmvar.heap import use_one_heap

COMMANDS = ("demo", "decompose", "iv", "test", "twoway", "show", "simulate")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return import_module(f"{__name__}.{cmd_name}").command


@click.group(
    cls=_Commands,
    invoke_without_command=True,
    subcommand_metavar="COMMAND [ARGS]...",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="akmvar %(version)s")
@click.pass_context
def _akmvar(ctx: click.Context) -> None:
    """Leave-cluster-out inference in huge fixed-effects designs.

    Start with `akmvar demo`. `akmvar COMMAND --help` lists a command's options.
    """
    if ctx.invoked_subcommand is None:
        click.echo(ctx.get_help())


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command line in this process, and return its exit code."""
    return exit_code(
        lambda: _akmvar.main(arguments, "akmvar", standalone_mode=False, windows_expand_args=False)
    )


def main() -> NoReturn:
    """The `akmvar` program."""
    use_one_heap()
    stop_on_signals()
    gc.set_threshold(10_000)  # imports make many objects, and no garbage
    os.environ["OPENBLAS_NUM_THREADS"] = (
        "1"  # runs use one, and the others would spin as they start
    )
    exit_now(run())
