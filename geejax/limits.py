"""Size limits, checked before anything of that size is allocated. See docs/limits.md."""

from geejax.errors import GeeError

MEAN_COLUMNS = 2_000
CORRELATION_PARAMETERS = 1_225  # unstructured with 50 times
LEVELS = 30  # of an ordinal or nominal outcome
LONGEST_LAG = 100_000  # for toeplitz and m-dependent
POOLED_TIMES = 1_000
NUMBERS = 250_000_000  # in any one array of pairs, refits or draws: 2 GB
DESIGN_NUMBERS = 2_000_000_000
REFIT_ROWS = 2e11  # refits times rows, for one data set
RESAMPLES = 10**8  # of a permutation or wild bootstrap test
STUDY_RESAMPLES = 10**4  # of one replicate's test
STUDY_SETTINGS = 10_000  # in one design's grid
STUDY_SIZE = 2_000  # rows in a drawn cluster, if it needs an n×n matrix
STUDY_PERIODS = 1_000
STUDY_ROWS = 2_000_000  # in one replicate
STUDY_REPS = 2**31


def check_numbers(numbers: float, what: str, cure: str, limit: float = NUMBERS) -> None:
    if numbers > limit:
        raise GeeError(
            f"{what} would need {numbers:,.0f} numbers ({8 * numbers / 1e9:,.1f} GB), "
            f"above the limit of {limit:,.0f}. {cure}"
        )


def check_dense(rows: int) -> None:
    if rows > STUDY_SIZE:
        raise GeeError(
            f"A cluster has up to {rows:,} rows, above the limit of {STUDY_SIZE:,} for a "
            "design that needs the correlation of each pair. Exchangeable, nested and the "
            "structures of trials do not, for normal, binary and Poisson outcomes by the default "
            "method, or for others whose mean is the same throughout a period."
        )
