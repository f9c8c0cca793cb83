"""pyfixest's plain fit of three sets and an absorbed one, with their effects: PANEL."""

import json
import sys

import numpy as np
import pandas as pd
import pyfixest as pf


def main(path: str) -> dict:
    frame = pd.read_parquet(
        path, columns=["worker", "firm", "title", "occupation", "year", "y_title"]
    )
    frame["cell"] = frame["occupation"] * 10_000 + frame["year"]
    frame["x"] = np.random.default_rng(0).normal(size=len(frame))  # its effects need a regressor
    fit = pf.feols("y_title ~ x | worker + firm + title + cell", frame, vcov="iid")
    fit.fixef()
    return {"rows": len(fit.resid())}


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1])))
