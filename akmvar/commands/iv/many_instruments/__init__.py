"""LIML, HLIM, HFUL, the Anderson-Rubin tests and the combination test."""

ESTIMATORS = ("liml", "hlim", "hful")
ANDERSON_RUBIN = ("ar", "ar_cf", "jackknife_ar", "jackknife_ar_cf", "bootstrap_ar", "classical_ar")
TESTS = (*ANDERSON_RUBIN, "combination")
