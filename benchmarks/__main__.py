"""Time the cases, update their rows in the manual, and print the targets met and missed."""

import argparse
import json
import os
import pkgutil
import sys
from fnmatch import fnmatch
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks import cases, tables, terminal
from benchmarks.case import Case, Target
from benchmarks.process import ROOT, Failed, measure
from benchmarks.workspace import resolve

_ON_REQUEST = "slow"  # the group that runs only when it is named
_MOST_RUNS, _SECONDS_OF_RUNS = 3, 25.0


def main(arguments: list[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    everything, targets = _collect()
    chosen = _choose(everything, options.names, options.skip)
    if options.list:
        print("\n".join(f"{case.group:10} {case.name}" for case in chosen))
        return 0
    path = options.work / "results.json"
    results = (
        json.loads(path.read_text()) if path.exists() and (options.keep or options.tables) else {}
    )
    failed = False
    for case in [] if options.tables else chosen:
        try:
            result = _prepare_and_run(case, options)
        except Failed as error:
            result, failed = {"failed": str(error)}, True
        print(f"{case.name}: {terminal.outcome(result) if result else 'ready'}", file=sys.stderr)
        if not options.prepare:
            results[case.name] = {**result, "machine": tables.machine(options.threads)}
            options.work.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(results, indent=1) + "\n")
    if not options.prepare:
        options.out.mkdir(parents=True, exist_ok=True)
        fresh = {case.name: results[case.name] for case in chosen if case.name in results}
        tables.write(fresh, everything, options.out)
        print("\n".join(terminal.verdicts(results, targets)))
    return int(failed)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add, here = parser.add_argument, ROOT / "benchmarks"
    add("names", nargs="*", help=f"cases, groups or patterns (default: all but '{_ON_REQUEST}')")
    add("--skip", nargs="+", default=[], metavar="NAME", help="cases, groups or patterns to omit")
    add("--list", action="store_true", help="list the groups and cases, and stop")
    add("--prepare", action="store_true", help="make inputs, install peers, warm up, and stop")
    add("--tables", action="store_true", help="only rewrite the tables from the saved results")
    add("--keep", action="store_true", help="also hold earlier saved results against the targets")
    add("--work", type=Path, default=here / "work", help="where inputs, peers and results are kept")
    add("--out", type=Path, default=ROOT / "docs" / "reference", help="the folder of the page")
    add("--threads", type=int, default=os.cpu_count(), help="for every package (default: all)")
    add("--limit", type=float, default=900, help="seconds for one process (default: 900)")
    return parser


def _collect() -> tuple[list[Case], list[Target]]:
    names = sorted(found.name for found in pkgutil.iter_modules(cases.__path__))
    modules = [import_module(f"{cases.__name__}.{name}") for name in names]
    return (
        [case for module in modules for case in module.CASES],
        [target for module in modules for target in getattr(module, "TARGETS", ())],
    )


def _choose(everything: list[Case], names: list[str], skip: list[str]) -> list[Case]:
    def named(case: Case, patterns: list[str]) -> bool:
        return any(pattern == case.group or fnmatch(case.name, pattern) for pattern in patterns)

    for name in (*names, *skip):
        if not any(named(case, [name]) for case in everything):
            sys.exit(f"No case or group is called {name!r}. See --list.")
    wanted = [c for c in everything if (named(c, names) if names else c.group != _ON_REQUEST)]
    return [case for case in wanted if not named(case, skip)]


def _prepare_and_run(case: Case, options: argparse.Namespace) -> dict[str, Any]:
    """The fastest of a few runs, or the only run of a long case."""
    work, threads = options.work.resolve(), case.threads or options.threads
    words = [resolve(word, work) for word in case.words]
    if case.warm_up:
        measure([resolve(word, work) for word in case.warm_up], threads, options.limit)
    if options.prepare:
        return {}
    runs = [measure(words, threads, options.limit, case.environment)]
    while case.repeat and len(runs) < _MOST_RUNS:
        if sum(cost["seconds"] for cost, _ in runs) > _SECONDS_OF_RUNS:
            break
        runs.append(measure(words, threads, options.limit, case.environment))
    cost, printed = min(runs, key=lambda run: run[0]["seconds"])
    return {**cost, "runs": len(runs), **(case.figures(printed) if case.figures else {})}


if __name__ == "__main__":
    sys.exit(main())
