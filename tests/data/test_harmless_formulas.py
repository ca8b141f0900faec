"""A formula from a file runs no code."""

import pytest

from geejax import GeeError
from geejax.data.formulas import require_harmless


@pytest.mark.parametrize(
    "text",
    [
        "~ 1",
        "~ arm + C(period) + arm:x",
        "np.log(y) ~ 0 + `my x` * C(site, contr.treatment('b'), levels=['a', 'b'])",
        "~ bs(x, knots=[-1, 1]) + cr(z, df=3) + poly(t, 2, raw=True) + offset(np.log(days))",
        "~ I((x - 1)^2 / 2) + I((x > 0) & (t != 2)) + {x * t} + scale(np.sqrt(`a b`))",
    ],
)
def test_ordinary_formulas_are_harmless(text):
    require_harmless(text)


@pytest.mark.parametrize(
    "text",
    [
        "~ print(x)",
        "print(y) ~ x",
        "y + print(y) ~ x",
        "~ I(eval('1'))",
        "~ {print(1)}",
        "~ x - print(x)",
        "~ x ** print(2)",
        "~ I(`print`(x))",
        "~ I(x.to_csv('a'))",
        "~ np.load('a')",
        "~ I(np.log.__class__)",
        "~ Q('x')",
        "~ C(x, levels=[print(1)])",
        "~ I((lambda: 1)())",
        "~ I([v for v in x])",
        "~ I(f'{x}')",
        "~ I(x[0])",
        "~ bs(x, **y)",
        "~ bs(x, _state=y)",
        "~ I('a' * 9)",
        "~ I(I([0]) * 9)",
    ],
)
def test_code_is_refused_and_not_run(text, capsys):
    with pytest.raises(GeeError, match="cannot run code"):
        require_harmless(text)
    assert not capsys.readouterr().out
