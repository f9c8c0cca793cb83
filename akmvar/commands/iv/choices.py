"""The defaults of `iv`, and the options that cannot go together."""

import math
from numbers import Real

from akmvar.commands.iv import analysis, many_instruments
from akmvar.commands.iv.record import IvSettings
from akmvar.errors import InputError
from akmvar.options import check_choice, check_level
from akmvar.variance_kinds import IV_KINDS, KINDS

Chosen = tuple[str, ...]

_FOR_SEVERAL = ("hful", "hlim", "liml", "tsls", "ols")


def engine_kinds(kinds: Chosen | None) -> Chosen | None:
    for kind in kinds or ():
        check_choice("standard error", kind, IV_KINDS)
    return None if kinds is None else tuple(kind for kind in kinds if kind in KINDS)


def methods(
    estimators: Chosen | None, tests: Chosen | None, with_se: bool, treatments: int
) -> tuple[Chosen, Chosen]:
    """Fill in the defaults, so that asking for another method alone does not also run UJIVE."""
    if estimators is None and treatments > 1:
        estimators = ("hful", "tsls", "ols")
    if estimators is None:
        estimators = ("tsls", "ols") if tests and "lm" not in tests else analysis.ESTIMATORS
    if tests is None:
        tests = analysis.TESTS if "ujive" in estimators and with_se else ()
    return estimators, tests


def check(settings: IvSettings, treatments: int, leniency: bool) -> None:
    for name in settings.estimators:
        check_choice("estimator", name, analysis.ESTIMATORS + many_instruments.ESTIMATORS)
    for name in settings.tests:
        check_choice("test", name, analysis.TESTS + many_instruments.TESTS)
    if not settings.estimators and not settings.tests:
        raise InputError("Ask for at least one estimator or test.")
    if "lm" in settings.tests and settings.se == ():
        raise InputError("The LM test needs a variance, so se cannot be none.")
    if "combination" in settings.tests and not settings.few_instruments:
        raise InputError(
            "The combination test needs a few strong instruments beside the many. Name them "
            'with few_instruments (--few-instruments), such as "z" or "C(quarter)".'
        )
    if settings.few_instruments and "combination" not in settings.tests:
        raise InputError("few_instruments serves only the combination test. Add it to the tests.")
    check_level(settings.level)
    if not (isinstance(settings.null, Real) and math.isfinite(settings.null)):
        raise InputError(f"null must be a finite number, and is {settings.null!r}.")
    _check_bootstraps(settings)
    if treatments > 1:
        exhibits = [
            name for name in ("balance", "compliers", "monotonicity") if vars(settings)[name]
        ]
        asked = [*settings.estimators, *settings.tests, *exhibits, *["leniency"] * leniency]
        asked += [f"se {kind}" for kind in settings.se or () if kind != "robust"]
        if refused := [name for name in asked if name not in _FOR_SEVERAL]:
            raise InputError(
                f"{refused[0]} needs one treatment. Several are for the estimators "
                f"{', '.join(_FOR_SEVERAL)}."
            )


def _check_bootstraps(settings: IvSettings) -> None:
    if "bootstrap_ar" not in settings.tests:
        if settings.bootstraps is not None:
            raise InputError("bootstraps serves only the test bootstrap_ar. Add it to the tests.")
        return
    fewest = math.ceil(round(1 / (1 - settings.level), 6)) - 1
    if settings.bootstrap_draws < max(fewest, 1):
        raise InputError(f"At this level, bootstraps must be at least {max(fewest, 1):,}.")
