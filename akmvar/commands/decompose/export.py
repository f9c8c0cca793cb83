"""The effects and the kept rows as files, under the user's own ids."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from akmvar.commands.decompose.components import Components, Decomposition
from akmvar.commands.decompose.exhibits.firm_errors import firm_errors
from akmvar.commands.decompose.exhibits.firm_fit import FirmFit
from akmvar.engine.estimation import Correction
from akmvar.errors import InputError
from akmvar.io import Source, atomic_path, check_writable, write_table
from akmvar.io.arrays import from_numpy
from akmvar.io.writers import exportable
from akmvar.models.network.clusterings import MatchClusters
from akmvar.models.network.fit import NetworkFit
from akmvar.runtime import session, stage

NORMALISATION = (
    "Firm effects have a mean of zero over the kept rows, weighted if the fit is, and so does the "
    "index of the controls. Worker effects carry the outcome's level. In each row, "
    "outcome = worker_effect + firm_effect + controls + residual. The effects are least-squares "
    "estimates, so their variances are the plug-in ones. Unless the run is exact, each leverage "
    "is a noisy estimate from the random draws."
)
_TABLES = ("workers", "firms", "rows", "split_firms")
_NOTE = "normalisation.txt"


def check_export(
    folder: str | os.PathLike[str], suffix: str, source: Source, factors: Sequence[str]
) -> None:
    check_writable(folder, source.paths, folder=True)
    if len({table_name(factor).casefold() for factor in factors}) < len(factors):
        raise InputError(
            "Two factors would be exported under one name. Rename their columns, so that they "
            "differ in their first 18 letters and digits."
        )
    if Path(folder).is_dir():
        for name in (
            *(f"{table}.{suffix}" for table in (*_TABLES, *map(table_name, factors))),
            _NOTE,
        ):
            check_writable(Path(folder) / name, source.paths)


def export(
    folder: str | os.PathLike[str],
    suffix: str,
    task: Decomposition,
    found: Components,
    split_firms: pa.Table | None,
) -> None:
    fit = found.fit
    panel, origin = fit.panel, fit.panel.origin
    worker_effects = fit.effects.workers[:, 0] + panel.grand_mean[0]
    labels = [exportable(ids, suffix) for ids in (panel.worker_labels, panel.firm_labels)]
    workers = {
        "worker": labels[0],
        "worker_effect": worker_effects,
        "rows": np.add.reduceat(panel.count, panel.worker_offsets[:-1]),
        "firms": np.diff(panel.worker_offsets),
    }
    firms = firm_columns(found, suffix, task.plan.seed)
    rows = _rows(fit, labels, worker_effects, _match_leverages(task, found))
    ids = {"worker": origin.worker, "firm": origin.firm}
    texts = {name: origin.source.value_labels(column) for name, column in ids.items()}
    contents = as_table(workers), as_table(firms), rows, split_firms
    tables = [(name, own) for name, own in zip(_TABLES, contents, strict=True) if own is not None]
    write_folder(folder, suffix, tables, texts, NORMALISATION)


def firm_columns(found: Components, suffix: str, seed: int) -> dict[str, np.ndarray | pa.Array]:
    fit, panel = found.fit, found.fit.panel
    return {
        "firm": exportable(panel.firm_labels, suffix),
        "firm_effect": fit.effects.firms[:, 0],
        "rows": np.bincount(panel.firm, panel.count).astype(np.int64),
        "movers": np.bincount(panel.firm[fit.moving]),
        **firm_errors(FirmFit.of_network(found), panel.firms, seed)._asdict(),
    }


def table_name(factor: str) -> str:
    """For a factor's file and columns, in any format."""
    return "factor_" + re.sub(r"\W", "_", factor, flags=re.ASCII)[:18]


def write_folder(
    folder: str | os.PathLike[str],
    suffix: str,
    tables: Iterable[tuple[str, pa.Table | Iterator[pa.Table]]],
    texts: Mapping[str, Mapping[float, str]],
    note: str,
) -> None:
    with stage("Writing the effects"), atomic_path(folder, folder=True) as draft:
        for name, table in tables:
            write_table(table, draft / f"{name}.{suffix}", texts)
        (draft / _NOTE).write_text(note + "\n", encoding="utf-8")


def _match_leverages(task: Decomposition, found: Components) -> np.ndarray:
    """The sum of the leverages of each match's rows. A stayer's is one."""
    fit, blocks = found.fit, found.correction.blocks
    if not isinstance(task.clustering, MatchClusters):
        question = MatchClusters(fit).question(fit.network.matches, 0, 0)
        plan = replace(task.plan, se=(), draws=found.correction.draws)
        with session():  # its bias is not used, so nor are its warnings
            blocks = Correction(question.operators, question.problem, plan).blocks
    leverages = np.ones(fit.panel.matches)
    leverages[fit.moving] -= blocks.m
    return leverages


def _rows(
    fit: NetworkFit, labels: list[pa.Array], worker_effects: np.ndarray, leverages: np.ndarray
) -> Iterator[pa.Table]:
    panel = fit.panel
    worker_of = np.repeat(np.arange(panel.workers), np.diff(panel.worker_offsets))
    for chunk in panel.stream():
        kept = np.flatnonzero(chunk.match >= 0)
        match, net = chunk.match[kept], chunk.outcomes[kept, 0]
        worker, firm = worker_of[match], panel.firm[match]
        controls = np.zeros(len(kept)) if chunk.index is None else chunk.index[kept, 0]
        weights = 1 if chunk.weights is None else chunk.weights[kept]
        yield as_table(
            {
                "row": chunk.start + kept,
                "worker": labels[0].take(from_numpy(worker)),
                "firm": labels[1].take(from_numpy(firm)),
                "outcome": net + controls,
                "worker_effect": worker_effects[worker],
                "firm_effect": fit.effects.firms[firm, 0],
                "controls": controls,
                "residual": net - worker_effects[worker] - fit.effects.firms[firm, 0],
                "leverage": leverages[match] * weights / panel.weight[match],
                "match_leverage": leverages[match],
            }
        )


def as_table(columns: dict[str, np.ndarray | pa.Array]) -> pa.Table:
    arrays = [c if isinstance(c, pa.Array) else from_numpy(c) for c in columns.values()]
    return pa.Table.from_arrays(arrays, list(columns))
