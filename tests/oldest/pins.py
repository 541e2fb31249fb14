"""Print each dependency at the lowest version that pyproject.toml admits."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = (project["optional-dependencies"][name] for name in ("plot", "export", "stiff"))
    for need in sum(extras, project["dependencies"]):
        assert ">=" in need, f"{need} has no lower bound"
        print(need.replace(">=", "=="))
