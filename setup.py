"""Find the packages to install. Everything else is declared in pyproject.toml."""

from setuptools import find_namespace_packages, setup

# These folders stand at the top of the repository but install inside mec_gym: a top-level
# `baselines` would collide with OpenAI's. The links to them in mec_gym/ are not followed, because
# a clone on Windows may not have them.
OUTSIDE = ("agents", "baselines", "examples")
FOLDERS = {"mec_gym": "mec_gym"} | {f"mec_gym.{name}": name for name in OUTSIDE}
SKIPPED = ["*__pycache__*", *OUTSIDE, *(f"{name}.*" for name in OUTSIDE)]

packages = list(FOLDERS)
for package, folder in FOLDERS.items():
    packages += [f"{package}.{name}" for name in find_namespace_packages(folder, exclude=SKIPPED)]

setup(packages=packages, package_dir=FOLDERS)
