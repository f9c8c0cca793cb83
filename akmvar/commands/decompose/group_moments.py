"""Every group's corrected covariances from the same probe pairs."""

from collections.abc import Iterable, Mapping
from itertools import pairwise, starmap
from typing import TYPE_CHECKING

import numpy as np

from akmvar.commands.decompose.components import component
from akmvar.commands.decompose.record import Component
from akmvar.models.probe_pairs import Parts
from akmvar.models.stayers import FEWEST_MATCHES_IN_POOL, Spells, StayersNoise
from akmvar.runtime import Later, each, parallel
from akmvar_solvers.indexing import entries
from akmvar_solvers.jit import kernel
from akmvar_solvers.lanes import accumulate, lanes_of, load, prefetch, store

if TYPE_CHECKING:
    from scipy import sparse

_AHEAD = 16  # units


def group_components(
    masses: "sparse.csc_array",
    codes: Mapping[str, np.ndarray],
    pairs: Mapping[str, tuple[str, str]],
    effects: Parts,
    probes: Iterable[tuple[Parts, Parts]],
) -> list[dict[str, Component]]:
    """`masses` is (groups, units), and `codes` has each unit's level in each set."""
    totals = (masses @ np.ones(masses.shape[1]))[:, None]
    units = masses.indptr.astype(np.int64), masses.indices.astype(np.int32, copy=False), masses.data
    places = np.array([[list(codes).index(part) for part in pair] for pair in pairs.values()])
    levels = tuple(np.ascontiguousarray(own, np.int32) for own in codes.values())

    def covariances(pair: tuple[Parts, Parts]) -> np.ndarray:
        """(pairs, groups, columns)."""
        left, right = (tuple(np.ascontiguousarray(side[part]) for part in codes) for side in pair)
        sums = np.zeros((len(totals), 2 * len(codes) + len(pairs), left[0].shape[1]))
        room = np.empty((sums.shape[1], sums.shape[2]), left[0].dtype)
        _add_units(*units, levels, left, right, places, lanes_of(room), room, sums)
        a, b, products = np.split(sums.swapaxes(0, 1) / totals, [len(codes), 2 * len(codes)])
        first, second = places.T
        return products - (a[first] * b[second] + a[second] * b[first]) / 2

    *batches, whole = parallel(covariances, [*probes, (effects, effects)])
    plug_in, draws = whole[..., 0], np.concatenate(batches, axis=-1)
    estimates, noise = plug_in - draws.mean(axis=-1), draws.var(axis=-1, ddof=1) / draws.shape[-1]
    return [
        {
            name: component(plug_in[i, g], estimates[i, g], noise[i, g], {}, 0)
            for i, name in enumerate(pairs)
        }
        for g in range(len(totals))
    ]


def stayers_biases(masses: "sparse.csr_array", spells: Spells, left_out: np.ndarray) -> np.ndarray:
    """Of each group's var_worker, bounded and imputed. `masses` is (groups, spells), with sorted
    indices. `left_out` is the movers'."""
    everyone = Later(lambda: StayersNoise(spells, spells.weight).imputed(lambda x, y: left_out))

    def biases(inside: slice) -> tuple[float, float]:
        own = masses.indices[inside].astype(np.intp)
        stayers = StayersNoise(spells.take(own), masses.data[inside])
        movers, staying = np.split(own, [stayers.spells.moving])
        if len(movers) >= FEWEST_MATCHES_IN_POOL and len(staying):
            imputed = stayers.imputed(lambda x, y: left_out.take(movers))
        else:
            imputed = everyone()[staying - spells.moving]
        return stayers.bounded_bias(), stayers.imputed_bias(imputed)

    return np.array(each(biases, starmap(slice, pairwise(masses.indptr))))


def remove_stayers_noise(groups: list[dict[str, Component]], biases: np.ndarray) -> None:
    for records, (bounded, imputed) in zip(groups, biases.tolist(), strict=True):
        record = records["var_worker"]
        record["estimate_imputed"] = record["estimate"] - imputed
        record["estimate"] -= bounded


@kernel
def _add_units(
    starts: np.ndarray,
    groups: np.ndarray,
    masses: np.ndarray,
    levels: tuple[np.ndarray, ...],
    left: tuple[np.ndarray, ...],
    right: tuple[np.ndarray, ...],
    places: np.ndarray,
    lanes: np.ndarray,
    room: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to each unit's groups its values on both sides, and the products of those pairs."""
    parts, units = len(levels), len(starts) - 1
    for at in lanes:
        for unit in range(units):
            for part in range(parts):
                own, a, b = levels[part], left[part], right[part]
                prefetch(a, np.int64(own[min(unit + _AHEAD, units - 1)]))
                prefetch(b, np.int64(own[min(unit + _AHEAD, units - 1)]))
                store(room, (part, at), load(a, (own[unit], at)))
                store(room, (parts + part, at), load(b, (own[unit], at)))
            for pair in range(len(places)):
                s, t = places[pair, 0], places[pair, 1]
                product = load(room, (s, at)) * load(room, (parts + t, at))
                product += load(room, (t, at)) * load(room, (parts + s, at))
                store(room, (2 * parts + pair, at), 0.5 * product)
            for entry in entries(starts, unit):
                for term in range(len(room)):
                    accumulate(
                        sums, (groups[entry], term, at), masses[entry] * load(room, (term, at))
                    )
