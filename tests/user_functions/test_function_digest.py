"""The digest of what a function reads."""

import os
import subprocess
import sys
from functools import partial
from types import ModuleType, SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

from geejax.user_functions.function_digest import state_digest

READERS = {
    "global": ("V = 1.0\ndef f(): return V", "V = 2.0"),
    "inner function": ("V = 1.0\ndef f(): return (lambda: V)()", "V = 2.0"),
    "helper": ("V = 1.0\ndef g(): return V\ndef f(): return g()", "V = 1.0 + 1e-15"),
    "keyword default": ("def f(*, v=1.0): return v", "f.__kwdefaults__['v'] = 2.0"),
    "closure": ("box = [1]\nf = (lambda b: lambda: b[0])(box)", "box[0] = 2"),
    "array": ("V = np.zeros(5000)\ndef f(): return V", "V[2500] = 1"),
    "frame": ("V = pd.DataFrame({'a': [1.0]})\ndef f(): return V.a", "V.loc[0, 'a'] = 2"),
    "attribute": ("V = SimpleNamespace(a=1)\ndef f(): return V.a", "V.a = 2"),
    "class": ("class V: a = 1\ndef f(): return V.a", "V.a = 2"),
    "method": ("V = 1\nclass C:\n def m(self): return V\nf = C().m", "V = 2"),
    "callable": ("class C:\n __slots__ = 'a'\n def __call__(s): s.a\nf = C(); f.a = 1", "f.a = 2"),
    "property": ("V = 1\nclass C:\n a = property(lambda s: V)\nc = C()\nf = lambda: c.a", "V = 2"),
    "module": ("M = ModuleType('m'); M.a = 1\ng = lambda m: m.a\nf = lambda: g(M)", "M.a = 2"),
    "partial": ("V = 1\nf = partial(lambda a: a * V, 3)", "V = 2"),
    "vmap": ("V = 1\nf = jax.vmap(lambda a: a * V)", "V = 2"),
    "jit": ("V = 1\nf = jax.jit(lambda a: a * V)", "V = 2"),
    "recursion": ("V = 1\ndef f(n): return f(n - 1) if n else V", "V = 2"),
    "operator": ("f, g = lambda a: a + a, lambda a: a * a", "f = g"),
}


@pytest.mark.parametrize(("source", "change"), READERS.values(), ids=READERS)
def test_a_change_is_seen_and_a_copy_is_not(source, change):
    tools = {"np": np, "pd": pd, "jax": jax, "partial": partial, "__name__": "mine"}
    one, copy = (
        {**tools, "SimpleNamespace": SimpleNamespace, "ModuleType": ModuleType} for _ in "ab"
    )
    exec(source, one)
    exec(source, copy)
    before = state_digest(one["f"])
    exec("unrelated = 1", one)
    assert before == state_digest(one["f"]) == state_digest(copy["f"])
    exec(change, one)
    assert state_digest(one["f"]) != before


SCRIPT = """
import dataclasses, logging, threading, jax, jax.numpy as jnp, pandas as pd, geejax
from geejax.user_functions.function_digest import state_digest
@dataclasses.dataclass
class Settings:
    arms: frozenset = frozenset("abcdef")
held = [Settings(), logging.getLogger("a"), threading.Lock(), pd.Series([1.0], ["a"]), object()]
wrapped = [jax.jit(lambda a: a), jax.vmap(jnp.sin), jax.grad(lambda a: a), jax.nn.softplus, jnp.add]
def generate(key, clusters, size):
    return held, wrapped, key in {"x", "y", "z"}, jax.random.normal(key)
print(state_digest(geejax.Design(clusters=4, size=2, coef={"x": 0}, generate=generate)))
"""


def test_every_process_gives_the_same_digest():
    def digest(seed):
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, timeout=120)

    assert digest("1") == digest("2")
