"""Options as they are written on the command line and in study files. Nothing is evaluated."""

import json
import re
from collections.abc import Callable, Mapping

from geejax.correlation.block_exchangeable import block_exchangeable
from geejax.correlation.by_time import fixed, m_dependent
from geejax.correlation.decay import decay, proportional_decay
from geejax.correlation.local_odds import local_odds
from geejax.correlation.nested import nested
from geejax.correlation.pair_regression import pairs
from geejax.errors import GeeError, choose
from geejax.families.nominal import nominal
from geejax.families.ordinal import ordinal
from geejax.families.standard import negative_binomial, tweedie
from geejax.inference import covariances


def _by_name(*functions: Callable[..., object]) -> dict[str, Callable[..., object]]:
    return {function.__name__: function for function in functions}


MAKERS = {  # for each option, the functions that a text or a table may call
    "family": _by_name(negative_binomial, ordinal, nominal, tweedie),
    "corr": _by_name(
        pairs, fixed, local_odds, m_dependent, nested, decay, block_exchangeable, proportional_decay
    ),
    "cov": _by_name(covariances.bootstrap),
}
ONE_ARGUMENT = (pairs, fixed)  # they take a list, or a text with commas, whole


def _call(option: str, name: str, *arguments: object, **keywords: object) -> object:
    try:
        return choose(option, name, MAKERS[option])(*arguments, **keywords)
    except TypeError as error:
        raise GeeError(f"Cannot make the {option} {name}: {error}.") from error


def _literal(text: str) -> object:
    """A number or a matrix, or else the text itself."""
    try:
        value = json.loads(re.sub(r"(?<![\w.])\.(?=\d)", "0.", text).rstrip(". "))
    except (ValueError, RecursionError):
        return text.strip()
    return value if type(value) in (int, float, list) else text.strip()


def from_text(option: str, text: str) -> object:
    """The value of a flag. Text such as m-dependent(2) stands for the call m_dependent(2)."""
    if option == "df":
        number = _literal(text)
        return float(number) if isinstance(number, int | float) else text
    call = re.fullmatch(r"([\w-]+)\((.*)\)", text.strip())
    name = call[1].replace("-", "_") if call else ""
    if not call or name not in MAKERS.get(option, ()):
        return text
    if MAKERS[option][name] in ONE_ARGUMENT:
        return _call(option, name, _literal(call[2]) if call[2].startswith("[") else call[2])
    parts = [part.rpartition("=") for part in call[2].split(",") if part.strip()]
    arguments = [_literal(value) for key, _, value in parts if not key]
    keywords = {key.strip(): _literal(value) for key, _, value in parts if key}
    return _call(option, name, *arguments, **keywords)


def from_table(option: str, value: object) -> object:
    """The value of a study file's key. The table {m_dependent = 2} stands for m_dependent(2)."""
    if option not in MAKERS or not isinstance(value, list | Mapping):
        return value
    if isinstance(value, list):
        return [from_table(option, item) for item in value]
    if option == "corr" and not (len(value) == 1 and set(value) <= set(MAKERS[option])):
        return {name: from_table(option, item) for name, item in value.items()}  # named ones
    if len(value) != 1:
        return value
    ((name, arguments),) = value.items()
    if choose(option, name, MAKERS[option]) in ONE_ARGUMENT:
        return _call(option, name, arguments)
    if isinstance(arguments, Mapping):
        return _call(option, name, **arguments)
    return _call(option, name, *(arguments if isinstance(arguments, list) else [arguments]))
