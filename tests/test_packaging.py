"""What an installed copy needs, which tests run in a checkout would not otherwise miss."""

import re
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_setup_cfg_lists_every_package():
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    modules = (ROOT / "jmstats").rglob("*.py")
    found = {".".join(module.parent.relative_to(ROOT).parts) for module in modules}
    assert set(setup["options"]["packages"].split()) == found | {"jmstats._datasets"}


def test_every_library_that_users_install_is_tested_at_one_floor():
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    extras = dict(setup["options.extras_require"])
    tested, _, _ = extras.pop("test").split(), extras.pop("dev"), extras.pop("docs")
    optional = " ".join(extras.values()).split()
    assert set(optional) <= set(tested)

    printed = subprocess.check_output([sys.executable, ROOT / ".ci" / "lowest.py"], text=True)
    pins = [line.split("==") for line in printed.split()]
    assert len(dict(pins)) == len(pins)
    for requirement in setup["options"]["install_requires"].split() + optional:
        name = re.split(r"[\[<>=]", requirement)[0]
        assert f">={dict(pins)[name]}," in f"{requirement},"
