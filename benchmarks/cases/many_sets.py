"""Workers, firms, job titles and occupation-by-year effects, beside pyfixest and lfe."""

from pathlib import Path

from benchmarks.case import Case, Input, Peer, command
from benchmarks.cases.decompose import NO_SE, TITLES
from benchmarks.panels import REGISTER, SMALL_REGISTER
from benchmarks.process import ROOT

PYFIXEST = Peer("pyfixest", ("pyfixest==0.60.0", "pyarrow"))
_PEERS = ROOT / "benchmarks" / "peers"
_SIZES = {"": (REGISTER, "10.7 million rows"), "-80k": (SMALL_REGISTER, "1.07 million rows")}


def _write_text(path: Path) -> None:
    from akmvar.io import write_table
    from benchmarks.register import make_register

    columns = make_register(80_000)
    columns["cell"] = columns["occupation"] * 10_000 + columns["year"]
    write_table(
        {name: columns[name] for name in ("worker", "firm", "title", "cell", "y_title")}, path
    )


def _pyfixest(suffix: str, panel: Input, size: str) -> Case:
    return Case(
        f"pyfixest-titles{suffix}",
        "peers",
        (PYFIXEST, str(_PEERS / "run_pyfixest.py"), panel),
        dict,
        repeat=False,
        description=f"pyfixest 0.60.0: {size} with job titles, not corrected",
        beside=(f"register-titles{suffix}",),
    )


_OURS = command("decompose", SMALL_REGISTER, *TITLES, *NO_SE)
CASES = [
    Case(
        "register-titles-80k",
        "models",
        _OURS,
        lambda record: {"rows": record["sample"]["rows"]},
        _OURS,
        description="A register of 1.07 million rows with job titles, no standard errors",
    ),
    *(_pyfixest(suffix, *given) for suffix, given in _SIZES.items()),
    Case(
        "lfe-titles-80k",
        "slow",
        ("Rscript", str(_PEERS / "run_lfe.R"), Input("register-80k.csv", _write_text), "{threads}"),
        dict,
        repeat=False,
        description="lfe's `fevcov`: 1.07 million rows with job titles, not leaving out",
        beside=("register-titles-80k",),
    ),
]
