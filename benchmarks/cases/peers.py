"""pytwoway and hdfe-stream on the same panels, leaving out matches, with their own defaults."""

import math
import statistics
import time
from collections.abc import Mapping
from typing import Any

import akmvar
from benchmarks.case import Case, Input, Peer, Target, Word, call
from benchmarks.panels import NATIONAL, REGIONAL, REGISTER, SEEDS, SMALL
from benchmarks.process import ROOT, measure

PYTWOWAY = Peer(
    "pytwoway",
    (
        *("pytwoway==0.3.21", "bipartitepandas==1.1.10", "numpy==1.26.4", "scipy==1.13.1"),
        *("pandas==2.0.3", "pyarrow==17.0.0", "pyamg==5.3.0"),
    ),
)
HDFE_STREAM = Peer("hdfe-stream", ("hdfe-stream[formula]==0.5.1",))
_RUN_PYTWOWAY = str(ROOT / "benchmarks" / "peers" / "run_pytwoway.py")
_RUN_HDFE_STREAM = str(ROOT / "benchmarks" / "peers" / "run_hdfe_stream.py")
_THEIR_SEEDS, _OUR_SEEDS, _TRIAL_DRAWS = 16, 48, 64
# Each panel in words, and akmvar's case on it.
_PANELS = {
    NATIONAL: ("9.4 million rows", "national"),
    REGIONAL: ("Regional network", "regional"),
    REGISTER: ("A register of 10.7 million rows", "register"),
    SMALL: ("0.94 million rows", "workers-160k"),
}


def _case(peer: Peer, name: str, group: str, panel: Input, *options: str) -> Case:
    def words(data: Input) -> tuple[Word, ...]:
        if peer is PYTWOWAY:
            return (peer, _RUN_PYTWOWAY, data, "{threads}")
        return (peer, _RUN_HDFE_STREAM, data, *options)

    def figures(answer: dict[str, Any]) -> dict[str, Any]:
        series = peer.name if panel in (NATIONAL, SMALL) and not options else None
        return {"rows": answer["rows"], "var_firm": answer["var_firm"], "series": series}

    version, (text, ours) = peer.requirements[0].partition("==")[2], _PANELS[panel]
    errors = "with standard errors" if options else "no standard errors"
    return Case(
        f"{peer.name}-{name}",
        group,
        words(panel),
        figures,
        words(SEEDS),
        repeat=False,
        description=f"{peer.name} {version}: {text}, {errors}",
        beside=(ours, f"{ours}-se"),
    )


def at_equal_error(python: str, panel: str, threads: str) -> dict[str, Any]:
    """Give akmvar the draws that match the spread of hdfe-stream's var_firm over seeds.

    Both times are medians within a warm process, so neither holds any start-up.
    """
    words = [python, _RUN_HDFE_STREAM, panel, "--seeds", str(_THEIR_SEEDS)]
    theirs = measure(words, int(threads), 900)[1]
    spread = statistics.stdev(theirs["estimates"])
    trial = _ours_over_seeds(panel, _TRIAL_DRAWS, int(threads), range(_OUR_SEEDS))[0]
    draws = 16 * math.ceil(_TRIAL_DRAWS * (trial / spread) ** 2 / 16)
    seeds = range(_OUR_SEEDS, 2 * _OUR_SEEDS)
    our_spread, our_seconds = _ours_over_seeds(panel, max(draws, 32), int(threads), seeds)
    return {
        "rows": theirs["rows"],
        "their_spread": spread,
        "their_seconds": statistics.median(theirs["times"]),
        "our_draws": max(draws, 32),
        "our_spread": our_spread,
        "our_seconds": our_seconds,
    }


def _ours_over_seeds(panel: str, draws: int, threads: int, seeds: range) -> tuple[float, float]:
    estimates, times = [], []
    for seed in seeds:
        start = time.perf_counter()
        result = akmvar.decompose(panel, se=(), draws=draws, seed=seed, threads=threads)
        times.append(time.perf_counter() - start)
        estimates.append(result.to_dict()["components"]["var_firm"]["estimate"])
    return statistics.stdev(estimates), statistics.median(times)


def _equal_error_sentence(result: Mapping[str, Any]) -> str:
    ours, theirs = result["our_seconds"], result["their_seconds"]
    return (
        f"On {result['rows']:,} rows, akmvar takes {ours:.2f} s and hdfe-stream {theirs:.1f} s, "
        f"or {theirs / ours:.0f} times as long. With {result['our_draws']} draws, akmvar's spread "
        f"over seeds is {result['our_spread'] / result['their_spread']:.2f} times hdfe-stream's."
    )


def _speed_up(panel: str, suffix: str, at_least: float) -> Target:
    name = panel + suffix

    def value(results: Mapping[str, Mapping[str, Any]]) -> float:
        peers = [results[f"{peer.name}-{panel}"] for peer in (PYTWOWAY, HDFE_STREAM)]
        finished = [peer for peer in peers if "seconds" in peer] or peers
        return min(peer["seconds"] for peer in finished) / results[name]["seconds"]

    text = f"{name}: times faster than the fastest peer is without standard errors"
    return Target(text, value, at_least=at_least)


CASES = [
    _case(PYTWOWAY, "national", "peers", NATIONAL),
    _case(HDFE_STREAM, "national", "peers", NATIONAL),
    _case(PYTWOWAY, "register", "peers", REGISTER),
    _case(HDFE_STREAM, "register", "peers", REGISTER),
    _case(PYTWOWAY, "160k", "peers", SMALL),
    _case(HDFE_STREAM, "160k", "peers", SMALL),
    Case(
        "equal-error",
        "peers",
        call(at_equal_error, HDFE_STREAM, SEEDS, "{threads}"),
        figures=dict,
        repeat=False,
        description="At equal Monte Carlo error",
        sentence=_equal_error_sentence,
    ),
    _case(HDFE_STREAM, "national-se", "slow", NATIONAL, "--se"),
    _case(PYTWOWAY, "regional", "slow", REGIONAL),
    _case(HDFE_STREAM, "regional", "slow", REGIONAL),
]

TARGETS = [
    *(
        _speed_up(panel, *goal)
        for panel in ("national", "register")
        for goal in (("", 50), ("-se", 20))
    ),
    Target(
        "40,000 workers: times faster than hdfe-stream at equal Monte Carlo error",
        lambda r: r["equal-error"]["their_seconds"] / r["equal-error"]["our_seconds"],
    ),
    Target(
        "40,000 workers: akmvar's spread over hdfe-stream's in that comparison",
        lambda r: r["equal-error"]["our_spread"] / r["equal-error"]["their_spread"],
    ),
]
