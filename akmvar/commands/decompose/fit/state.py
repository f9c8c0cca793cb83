"""What a fit keeps, and its file."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from akmvar import __version__
from akmvar.engine.blocks import exact_blocks
from akmvar.engine.columns import signs
from akmvar.engine.estimation import sketch_of
from akmvar.engine.plan import Plan
from akmvar.engine.problem import Problem, Target
from akmvar.engine.streams import Stream
from akmvar.errors import InputError
from akmvar.models.multiway.model import Model
from akmvar.models.probe_pairs import Parts
from akmvar.runtime.archive import load_arrays, save_arrays
from akmvar.sample.effect_rows import CONTROLS, WORKER, EffectRows
from akmvar.sample.regression import RegressionData
from akmvar.sample.regressors import Clusters, Regressors

FORMAT_VERSION = 1
_NOTICE = "CONFIDENTIAL: this file holds each row's outcome, and each worker's and firm's effect."
_PARTS = ("effects", "left", "right", "unseen")


@dataclass(frozen=True)
class State:
    rows: EffectRows
    index: np.ndarray | None  # of controls that were fitted once
    effects: Parts  # one column
    left: Parts  # these two are the probe pairs
    right: Parts
    unseen: Parts  # one column: noise that no residual sees, as it is nested in clusters
    unidentified: list[str]  # the sets for which that is more than the stayers' noise
    seed: int
    warnings: list[str]


def probed(model: Model, plan: Plan) -> State:
    assert plan.draws
    design, first = model.design, next(iter(model.design.codes))
    operators = model.operators.for_pairs(design.whole, [(first, first)], 1)
    if Plan().is_exact(operators.layout):
        blocks = exact_blocks(operators)
    else:
        problem = Problem(model.rotated, model.residuals, [Target(0, 0, 0, False)])
        blocks = sketch_of(operators, problem, plan).extend(plan.draws)
    left_out = operators.restore(blocks.solve(model.residuals))[:, 0]
    batches = model.probe_pairs(left_out, plan.draws, plan.seed)
    left, right = (
        {p: np.hstack([b[side][p] for b in batches]) for p in design.codes} for side in (0, 1)
    )
    rng = np.random.default_rng([plan.seed, Stream.NESTED])
    if stayers := model.stayers:
        spells = stayers.noise(left_out)[0]
        noise = (spells.shown[:, 0, 0] / spells.weight)[spells.moving :, None]  # of their effects
        drawn = np.sqrt(np.abs(noise)) * signs(rng, (len(noise), left[WORKER].shape[1]))
        left[WORKER][stayers.workers] += drawn
        right[WORKER][stayers.workers] += np.sign(noise) * drawn
    noise = rng.normal(0, np.std(model.outcome), model.outcome.shape)
    noise -= operators.restore(operators.rotate(noise))
    unseen = model.levels(design.effects(noise * bool(set(model.lost) - {CONTROLS})))
    effects = model.levels(model.effects, model.mean)
    lost = [part for part in model.lost if part != CONTROLS and not (part == WORKER and stayers)]
    return State(model.rows, model.index, effects, left, right, unseen, lost, plan.seed, [])


def save(state: State, path: Path) -> None:
    rows, data = state.rows, state.rows.data
    head = {
        "notice": _NOTICE,
        "format": "akmvar fit",
        "format_version": FORMAT_VERSION,
        "akmvar_version": __version__,
        "sets": list(rows.sets),
        "terms": rows.controls.names,
        "level": rows.level,
        "weighted": rows.weighted,
        "dropped": data.dropped,
        "unidentified": state.unidentified,
        "seed": state.seed,
        "warnings": state.warnings,
    }
    arrays = {
        "CONFIDENTIAL": np.array(json.dumps(head)),
        "positions": data.positions,
        "numbers": data.numbers,
        "codes": np.array([each.codes for each in data.clusters]),
        "absorbed": np.array(list(rows.controls.sets.values()), np.int32),
        "terms": rows.controls.terms,
        "errors": rows.controls.rounding,
    }
    if state.index is not None:
        arrays["index"] = state.index
    for kind in _PARTS:
        arrays |= {f"{kind}{i}": values for i, values in enumerate(getattr(state, kind).values())}
    save_arrays(path, arrays)


def load(path: Path) -> State:
    if not path.is_file():
        raise InputError(f"Cannot read {path}: there is no such file.")
    try:
        arrays = load_arrays(path) or {}
        head = json.loads(str(arrays["CONFIDENTIAL"]))
        if head["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} holds a fit in format {head['format_version']}, which akmvar "
                f"{__version__} cannot read. Upgrade akmvar."
            )
        names, absorbed = head["sets"], {str(i): c for i, c in enumerate(arrays["absorbed"])}
        controls = Regressors(absorbed, arrays["terms"], head["terms"], errors=arrays["errors"])
        labelled = zip([head["level"], *names], arrays["codes"], strict=True)
        clusters = [Clusters(name, codes, np.arange(codes.max() + 1)) for name, codes in labelled]
        data = RegressionData(
            arrays["numbers"],
            [],
            {CONTROLS: controls},
            clusters,
            arrays["positions"],
            head["dropped"],
        )
        effects, left, right, unseen = (
            {n: arrays[f"{kind}{i}"] for i, n in enumerate(names)} for kind in _PARTS
        )
        rows = EffectRows(data, head["weighted"], head["level"])
        return State(
            rows,
            arrays.get("index"),
            effects,
            left,
            right,
            unseen,
            head["unidentified"],
            head["seed"],
            head["warnings"],
        )
    except InputError:
        raise
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{path} is not a saved fit, or is damaged.") from None
