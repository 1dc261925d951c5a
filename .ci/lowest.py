"""Print pip constraints that hold each requirement of setup.cfg to its lowest version."""

import re
from configparser import ConfigParser
from pathlib import Path

setup = ConfigParser()
setup.read(Path(__file__).resolve().parents[1] / "setup.cfg", encoding="utf-8")
lists = [setup["options"]["install_requires"], *setup["options.extras_require"].values()]
floors = re.findall(r"^([\w.-]+)(?:\[.*\])?>=([\w.]+)", "\n".join(lists), re.MULTILINE)
# Two floors for one package give two constraints, which pip refuses.
print("\n".join(sorted({f"{name}=={version}" for name, version in floors})))
