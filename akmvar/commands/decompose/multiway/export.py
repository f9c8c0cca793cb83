"""Each set's effects, and the kept rows, as files."""

import numpy as np

from akmvar.commands.decompose.exhibits.many_sets import errors_of_firms
from akmvar.commands.decompose.export import as_table, table_name, write_folder
from akmvar.commands.decompose.job import Job
from akmvar.engine.estimation import Correction
from akmvar.engine.streams import Stream
from akmvar.io.arrays import from_numpy
from akmvar.io.writers import exportable
from akmvar.models.multiway.model import Model
from akmvar.sample.effect_rows import CONTROLS, FIRM, WORKER
from akmvar.sample.regressors import crossing

NORMALISATION = (
    "The first set of effects carries the outcome's level. Each other set, and the index of the "
    "controls, has a mean of zero over the kept rows, weighted if the fit is. In each row, the "
    "outcome is the sum of the effects, the controls and the residual. The effects are "
    "least-squares estimates, so their variances are the plug-in ones. In a large model, each "
    "leverage is a noisy estimate from random draws."
)
_DRAWS, _BATCH = 32, 16


def export(job: Job, model: Model, correction: Correction, stated: str | None) -> str:
    """Returns how the effects are normalised, which includes what is `stated`, if anything."""
    assert job.folder is not None
    rows, design, levels = model.rows, model.design, model.levels(model.effects, model.mean)
    names = {part: part if part in (WORKER, FIRM) else table_name(part) for part in rows.sets}
    labels = {part: exportable(each.labels, job.suffix) for part, each in rows.sets.items()}
    codes = {part: each.codes for part, each in rows.sets.items()}
    tables = {}
    for part, name in names.items():
        columns = {
            name: labels[part],
            f"{name}_effect": levels[part][:, 0],
            "rows": np.bincount(codes[part]),
        }
        tables[name + "s" * (part == name)] = columns | model.links.get(part, {})
    tables["firms"] |= errors_of_firms(model, correction)._asdict()
    effects = {f"{name}_effect": levels[part][codes[part], 0] for part, name in names.items()}
    index = np.zeros(rows.data.rows) if model.index is None else model.index
    if CONTROLS in design.loads:
        index = design.values(CONTROLS, model.effects)[:, 0]
        index = (index - design.whole.mean(CONTROLS, model.effects))[design.cell]
    leverage = (_leverages(model, job.plan.seed) / design.mass)[design.cell] * rows.weights
    match = crossing([codes[part] for part in (WORKER, FIRM) if part in codes])
    tables["rows"] = {
        "row": rows.data.positions,
        **{name: labels[part].take(from_numpy(codes[part])) for part, name in names.items()},
        "outcome": rows.outcome.copy(),
        **effects,
        "controls": index,
        "residual": rows.outcome - np.sum(list(effects.values()), axis=0) - index,
        "leverage": leverage,
        "match_leverage": np.bincount(match, leverage)[match],
    }
    plain = {WORKER: job.worker, FIRM: job.firm}
    texts = {name: job.source.value_labels(own[0]) for name, own in plain.items() if len(own) == 1}
    note = " ".join(filter(None, [NORMALISATION, stated]))
    write_folder(job.folder, job.suffix, ((n, as_table(t)) for n, t in tables.items()), texts, note)
    return note


def _leverages(model: Model, seed: int) -> np.ndarray:
    """Of the cells."""
    span, cells = model.design.regression.span, len(model.design.mass)
    if span.equations.direct:
        return span.blocks(np.arange(cells + 1))
    rng, (fitted, left) = np.random.default_rng([seed, Stream.LEVERAGES]), np.zeros((2, cells))
    for _ in range(_DRAWS // _BATCH):
        noise = rng.standard_normal((cells, _BATCH), np.float32)
        projected = span.project(noise)
        fitted += np.sum(projected**2, axis=1)
        left += np.sum((noise - projected) ** 2, axis=1)
    return fitted / (fitted + left)
