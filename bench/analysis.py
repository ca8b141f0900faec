"""An analyst's calls on one small trial: python bench/analysis.py TRIAL [CACHE_FOLDER]."""

import sys

import geejax

TRIALS = {  # the smaller model, the term that joins it, the term under test, and the options
    "respiratory": (
        "outcome ~ treat + baseline",
        "age",
        "treat",
        {"groups": ["center", "id"], "time": "visit", "family": "binomial"},
    ),
    "seizure": (
        "seizures ~ trt + log(base)",
        "age",
        "trt",
        {"groups": "id", "time": "period", "family": "poisson"},
    ),
}

name, *cache = sys.argv[1:]
if cache:
    geejax.enable_compilation_cache(*cache)
smaller, added, tested, options = TRIALS[name]
data, formula = geejax.load_dataset(name), f"{smaller} + {added}"
print(geejax.gee(smaller, data, corr="exchangeable", **options).summary())
fit = geejax.gee(formula, data, corr="exchangeable", cov="md", df="k-p", **options)
print(fit.summary(), fit.side_by_side(), fit.diagnostics(), fit.contrast(tested), sep="\n")
structures = ["independence", "exchangeable", "ar1", "unstructured"]
print(geejax.compare(formula, data, corr=structures, **options))
print(fit.calibrate(tested))
print(*fit.se())
