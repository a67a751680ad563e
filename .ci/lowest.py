"""Print pip constraints that pin each runtime dependency to its lower bound in setup.cfg."""

import configparser
import re
from pathlib import Path

setup = configparser.ConfigParser()
setup.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
for requirement in setup["options"]["install_requires"].splitlines():
    if lower_bound := re.match(r"([\w.-]+).*>=\s*([\w.]+)", requirement):
        print(f"{lower_bound[1]}=={lower_bound[2]}")
