"""Run the examples of a Markdown page, in order: python tests/examples.py README.md.

Python blocks share one namespace. In `console` blocks the geejax commands run. A TOML block
is saved as study.toml.
"""

import contextlib
import re
import shlex
import sys
import tempfile
from pathlib import Path

from geejax.api.command import main


def run(page):
    """Returns how many blocks ran."""
    text, namespace = Path(page).read_text("utf-8"), {"__name__": "example"}
    blocks = re.findall(r"^```(python|console|toml)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for kind, code in blocks:
            if kind == "python":
                exec(compile(code, str(page), "exec"), namespace)
            elif kind == "toml":
                Path("study.toml").write_text(code)
            else:
                for line in re.findall(r"^\$ geejax (.*)", code.replace("\\\n", ""), re.MULTILINE):
                    assert main(shlex.split(line)) == 0, line
    return len(blocks)


if __name__ == "__main__":
    run(sys.argv[1])
