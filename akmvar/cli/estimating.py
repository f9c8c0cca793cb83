"""What every estimating command does around its one call."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import click

from akmvar.cautions import Caution
from akmvar.cli import options
from akmvar.cli.process import echo
from akmvar.cli.repeats import Command, repeated
from akmvar.errors import InputError
from akmvar.heap import fetching_memory, keep_freed_memory

if TYPE_CHECKING:
    from akmvar.report.layout import View
    from akmvar.result import Result

_BYTES_PER_ROW = 45


def estimating(*outputs: str) -> Callable[[Callable[..., Result]], click.Command]:
    """Make a command of `function(data, **keywords) -> Result` and the options on it.

    This adds FILE and the shared options, and prints and saves the result. Options that were not
    given are left out of `keywords`, so that the defaults are those of the Python function.
    `outputs` names the function's own options that hold paths which it writes.
    """

    def build(function: Callable[..., Result]) -> click.Command:
        def run(
            file: tuple[str, ...],
            json: str | None,
            report: str | None,
            min_count: int,
            verbose: bool,
            **keywords: Any,
        ) -> None:
            from akmvar.io import read
            from akmvar.report.selection import selected
            from akmvar.runtime.machine import is_roomy

            given = {name: value for name, value in keywords.items() if value is not None}
            if roomy := "memory" not in given and is_roomy():
                keep_freed_memory()
            reading = {name: given.pop(name) for name in options.READING if name in given}
            _check_files(file)
            data = read(file, **reading)
            paths = {"json": json, "report": report}
            paths |= {name: given.get(name) for name in ("table", *outputs)}
            check_outputs(paths, data.paths, folders=("table", *outputs))
            _load_kernels((data.rows or 0) * roomy, given)
            result = with_repeats(function(data, **given))
            deliver(result, json, report, min_count, partial(selected, verbose=verbose))

        command = click.command(function.__module__.rpartition(".")[2], Command)(function)
        command.callback = run
        shared = [options.where, options.seed, options.threads, options.json, options.table]
        shared += [options.report, options.min_count, options.verbose]
        files = click.argument("file", nargs=-1, required=True, metavar="FILE")
        for add in (files, *shared, *options.READING.values()):
            add(command)
        return command

    return build


def _load_kernels(rows: int, given: Mapping[str, Any]) -> None:
    """That takes one core, so another may fetch the memory that the run is sure to need."""
    from akmvar.runtime.machine import usable_cores

    spare = given.get("threads", usable_cores()) > 1 and "scheduler" not in given
    with fetching_memory(_BYTES_PER_ROW * rows * spare):
        import_module("akmvar_solvers.jit").start_runtime()


def _check_files(files: tuple[str, ...]) -> None:
    """A further word that is no path was probably meant for the option before it."""
    for word in files[1:]:
        if not os.path.exists(word) and not re.search(r"[*?/\\]", word):
            raise InputError(
                f"{word!r} is neither a file nor the value of an option. Put a value of several "
                'words in quotes, as in --controls "age + female".'
            )


def with_repeats(result: Result) -> Result:
    """The result, with the warnings about the command line before its own."""
    from akmvar.result import conclude

    if not repeated():
        return result
    own = [Caution(**saved) for saved in result.warning_fields]
    return conclude(result.command, result.to_dict(), [*repeated(), *own])


def check_outputs(
    paths: Mapping[str, str | None], inputs: Iterable[Any] = (), folders: Iterable[str] = ()
) -> None:
    """Refuse, before any long work, outputs that cannot be written or that collide."""
    from akmvar.runtime.files import check_suffix, check_writable

    taken: dict[str, str] = {}
    for name, path in paths.items():
        if path is None or (name, path) == ("json", "-"):
            continue
        if path == "-":
            raise InputError(f"--{name} needs a path: only --json can go to standard output.")
        other = taken.setdefault(os.path.normcase(os.path.realpath(path)), name)
        if other != name:
            raise InputError(f"--{other} and --{name} are both {path}. Give each its own path.")
        if name not in folders:
            check_writable(path, list(inputs))
            check_suffix(path, "JSON" if name == "json" else "HTML")


def deliver(
    result: Result,
    json: str | None,
    report: str | None,
    min_count: int,
    abridge: Callable[[View], View],
) -> None:
    """Print the result and save it. The files are tried even if nobody reads the output."""
    from akmvar.report import text
    from akmvar.report.views import view_of

    try:
        if json == "-":
            echo(result.to_json().rstrip())
        else:
            echo(text.render(abridge(view_of(result.to_dict())), screen=text.screen_of(sys.stdout)))
        print_warnings(result.warnings)
    finally:
        if json not in (None, "-"):
            result.to_json(json)
        if report is not None:
            result.report(report, min_count)


def print_warnings(messages: Iterable[str]) -> None:
    """Print warnings on standard error, which keeps them out of a table or JSON that is piped."""
    from akmvar.report.text import screen_of

    for message in messages:
        echo("\n" + screen_of(sys.stderr).warning(message), err=True)
