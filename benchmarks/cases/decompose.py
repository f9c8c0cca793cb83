"""`akmvar decompose` on 9.4 million rows, and on a tenth and ten times as many."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from benchmarks.case import Case, Input, Target, command, gigabytes, seconds, time_ratio
from benchmarks.panels import (
    HUGE,
    MIXED,
    NATIONAL,
    REGIONAL,
    REGISTER,
    SEEDS,
    SMALL,
    SMALL_REGISTER,
    SMALL_UNTIDY,
    UNTIDY,
    VAST,
)

NO_SE, DEBIASED = ("--se", "none"), ("--se", "debiased")
CONTROLS = ("--outcome", "y_controls", "--absorb", "year", "--controls", "I((age - 40)**2)")
SIZES = ("workers-160k", "national", "workers-16m")
TITLES = ("--outcome", "y_title", "--factors", "title", "--absorb", "occupation:year")
# Each in words, its options, and its most time over the plain run's, without and with errors.
MODELS = {
    "titles": ("job titles, and occupation-by-year effects", TITLES, (10, 10)),
    "drift": ("firm-by-year effects", ("--outcome", "y_drift", "--firm", "firm:year"), (8, 8)),
    "regions": ("20 groups", ("--by", "region"), (1.5, 4)),
    "sector-years": ("1,200 groups", ("--by", "sector:year"), (2,)),
}
_PANELS = {
    NATIONAL: "9.4 million rows",
    REGIONAL: "Regional network",
    MIXED: "Mixed network",
    UNTIDY: "Text ids, shuffled rows, year effects and an age profile",
    SMALL: "0.94 million rows",
    REGISTER: "A register of 10.7 million rows",
    HUGE: "94 million rows in a folder",
    VAST: "305 million rows in a folder",
}


def _case(name: str, group: str, panel: Input, *options: str, note: str = "", **more: Any) -> Case:
    series = None
    if name.removesuffix("-se") in SIZES:
        series = "akmvar" if options else "akmvar, with standard errors"

    def figures(record: dict[str, Any]) -> dict[str, Any]:
        sample, firm = record["sample"], record["components"]["var_firm"]
        return {
            "rows": sample["rows"],
            "firms": sample["firms"],
            "var_firm": firm["estimate"],
            "mc_error": firm["mc_error"],
            **{f"se_{kind}": se for kind, se in (firm["se"] or {}).items()},
            "draws": record["diagnostics"]["draws"],
            "sampled_clusters": record["diagnostics"].get("sampled_clusters"),
            "series": series,
        }

    words = command("decompose", panel, *options)
    small = {UNTIDY: SMALL_UNTIDY, REGISTER: SMALL_REGISTER}.get(panel, SEEDS)
    warm_up = command("decompose", small, *options)
    errors = {NO_SE: "no standard errors", DEBIASED: "debiased standard errors"}.get(
        options[-2:], "with standard errors"
    )
    text = f"{_PANELS[panel]}, {errors}" + (f" ({note})" if note else "")
    return Case(name, group, words, figures, warm_up, description=text, **more)


def _by_worker(name: str, group: str, panel: Input) -> Case:
    options = ("--cluster", "worker")
    return _case(f"{name}-se-worker-clusters", group, panel, *options, note="worker clusters")


def _growth(measure: str, text: str, small: str, large: str) -> Target:
    def value(results: Mapping[str, Mapping[str, Any]]) -> float:
        before, after = (results[name][measure] / results[name]["rows"] for name in (small, large))
        return after / before

    return Target(f"{large}: {text} per row over that of {small}", value, 1.5)


CASES = [
    _case("national", "speed", NATIONAL, *NO_SE),
    _case("national-se", "speed", NATIONAL),
    _case("regional", "speed", REGIONAL, *NO_SE),
    _case("regional-se", "speed", REGIONAL),
    _case("mixed", "speed", MIXED, *NO_SE),
    _case("mixed-se", "speed", MIXED),
    _case("untidy", "speed", UNTIDY, *CONTROLS, *NO_SE),
    _case("untidy-se", "speed", UNTIDY, *CONTROLS),
    _case("national-one-thread", "speed", NATIONAL, *NO_SE, threads=1, note="one thread"),
    _case("national-se-one-thread", "speed", NATIONAL, threads=1, note="one thread"),
    _by_worker("national", "speed", NATIONAL),
    _case("register", "register", REGISTER, *NO_SE),
    _case("register-se", "register", REGISTER),
    _by_worker("register", "register", REGISTER),
    _case("register-debiased", "register", REGISTER, *DEBIASED),
    *(
        _case(f"register-{name}{suffix}", "models", REGISTER, *options, *errors, note=note)
        for name, (note, options, _) in MODELS.items()
        for suffix, errors in (("", NO_SE), ("-debiased", DEBIASED))
        if (name, suffix) != ("sector-years", "-debiased")
    ),
    _case(
        "register-drift-capped",
        "models",
        REGISTER,
        *(*MODELS["drift"][1], "--memory", "3GB", *DEBIASED),
        note="firm-by-year effects, `--memory 3GB`",
    ),
    _case("workers-160k", "scale", SMALL, *NO_SE),
    _case("workers-160k-se", "scale", SMALL),
    _by_worker("workers-160k", "scale", SMALL),
    _case("workers-16m", "scale", HUGE, *NO_SE),
    _case("workers-16m-se", "scale", HUGE),
    _case("workers-16m-capped", "scale", HUGE, "--memory", "2GB", note="`--memory 2GB`"),
    _case("workers-52m-capped", "scale", VAST, "--memory", "8GB", note="`--memory 8GB`"),
]

TARGETS = [
    *(
        time_ratio(name + se, "national" + se, bound)
        for name, bound in (("regional", 2), ("mixed", 2), ("untidy", 1.3))
        for se in ("", "-se")
    ),
    time_ratio("register-debiased", "register", 2),
    *(
        target
        for name, (*_, bounds) in MODELS.items()
        for suffix, bound in zip(("", "-debiased"), bounds, strict=False)
        for target in (
            time_ratio(f"register-{name}{suffix}", f"register{suffix}", bound),
            gigabytes(f"register-{name}{suffix}", 3),
        )
    ),
    gigabytes("national", 1),
    gigabytes("national-se", 1),
    *(
        replace(time_ratio(f"{name}-one-thread", name), at_least=1.7)
        for name in ("national", "national-se")
    ),
    time_ratio("register-se-worker-clusters", "register-se", 1.2),
    time_ratio("national-se-worker-clusters", "national-se", 3),
    *(
        _growth(measure, text, f"{small}-se", f"{large}-se")
        for measure, text in (("seconds", "time"), ("gigabytes", "memory"))
        for small, large in zip(SIZES, SIZES[1:], strict=False)
    ),
    seconds("workers-16m-se", 600),
    gigabytes("workers-16m-se", 4),
    gigabytes("workers-16m-capped", 2),
]
