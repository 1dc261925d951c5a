"""What an installed copy needs, which tests run in a checkout would not otherwise miss."""

from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_setup_cfg_lists_every_package():
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    modules = (ROOT / "jmstats").rglob("*.py")
    found = {".".join(module.parent.relative_to(ROOT).parts) for module in modules}
    assert set(setup["options"]["packages"].split()) == found | {"jmstats._datasets"}
