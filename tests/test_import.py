"""Importing geejax changes nothing, and loads little."""

from helpers import python


def test_import_leaves_jax_alone_and_the_cache_is_opt_in(tmp_path):
    code = f"""
import gc, geejax, helpers, jax, sys
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized() and not jax.config.jax_compilation_cache_dir
assert not {{"optax", "matplotlib", "distributed", "scipy.stats"}} & set(sys.modules)
path = geejax.enable_compilation_cache({str(tmp_path)!r})
settings = dict(jax.config.values)
geejax.fit_batch(*helpers.stack(1))
assert jax.config.values == settings and gc.isenabled()
assert not jax.config.jax_enable_x64 and path.stat().st_mode & 0o077 == 0
print(len(list(path.iterdir())))
"""
    assert int(python(code)) >= 2


def test_import_keeps_the_programs_choices_for_the_collector():
    code = """
import gc
gc.disable(), gc.freeze()
import geejax
print(gc.isenabled(), gc.get_freeze_count() > 1000)
"""
    assert python(code).split() == ["False", "True"]
