"""Four published data sets, as distributed with the R package geepack."""

from importlib.resources import files

import pandas as pd

from geejax.errors import choose

CITATIONS = {
    "ohio": "Fitzmaurice and Laird (1993), Biometrika 80:141. Wheeze in 537 children aged 7 to 10.",
    "respiratory": "Davis (1991), Statistics in Medicine 10:1959. Respiratory status of 111 "
    "patients at four visits; `id` starts again in each `center`.",
    "seizure": "Thall and Vail (1990), Biometrics 46:657. Seizure counts of 59 patients in four "
    "two-week periods; `base` is the count in the eight weeks before treatment.",
    "dietox": "Lauridsen, Højsgaard and Sørensen (1999), Journal of Animal Science 77:906. "
    "Weekly weights of 72 pigs.",
}


def load_dataset(name: str) -> pd.DataFrame:
    """Load "ohio", "respiratory", "seizure" or "dietox". `attrs["citation"]` says whose it is."""
    citation = choose("data set", name, CITATIONS)
    with (files(__name__) / f"{name}.csv").open() as file:
        table = pd.read_csv(file)
    table.attrs["citation"] = citation
    return table
