"""Set up .venv in this checkout, then run one of: demo, test, serve, or any other sparsekrig command."""

import hashlib
import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PREFIXES = (os.environ.get("CONDA_PREFIX"), "/usr", "/usr/local", "/opt/homebrew")
NO_CHOLMOD = (
    "The optional CHOLMOD solver needs: apt install libsuitesparse-dev (or brew install suite-sparse)."
)


def install(*requirement: str, **environment: str) -> bool:
    """Run pip, unless it has succeeded with this requirement and this pyproject.toml."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + repr((ROOT, requirement)).encode())
    stamp = VENV / f"installed-{digest.hexdigest()[:12]}"
    if not stamp.exists():
        print(f"Installing {requirement[-1]} into {VENV} ...", file=sys.stderr)
        command = [PYTHON, "-m", "pip", "install", "--quiet", "--no-compile", *requirement]
        if subprocess.call(command, cwd=ROOT, env=os.environ | environment, stdout=sys.stderr):
            return False
        stamp.touch()
    return True


def install_cholmod() -> bool:
    for prefix in map(Path, filter(None, PREFIXES)):
        headers = prefix / "include/suitesparse"
        if (headers / "cholmod.h").exists():
            config = (headers / "SuiteSparse_config.h").read_text()
            version = [int(n) for n in re.findall(r"#define SUITESPARSE_(?:MAIN|SUB)_VERSION +(\d+)", config)]
            wanted = "scikit-sparse>=0.4.16" + ("" if version >= [7, 4] else ",<0.5")
            return install(
                wanted, SUITESPARSE_INCLUDE_DIR=str(headers), SUITESPARSE_LIBRARY_DIR=str(prefix / "lib")
            )
    return False


def main(command: str = "--help", *arguments: str) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036  (this file must explain itself to an older Python)
        sys.exit("sparsekrig needs Python 3.11 or later.")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # pip leaves compiling to the first import
    if not PYTHON.with_name("pip.exe" if os.name == "nt" else "pip").exists():
        venv.create(VENV, with_pip=True)
    if not install("--editable", ".[dev]" if command == "test" else "."):
        sys.exit("The installation failed; pip's message is above.")
    if not install_cholmod():
        print(NO_CHOLMOD, file=sys.stderr)
    if command == "test":
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # the tests already fill every core
        pytest = [PYTHON, "-m", "pytest", "-n", "auto", "-m", "not slow"]
        return subprocess.call([*pytest, *arguments], cwd=ROOT, env=environment)
    program = PYTHON.with_name("sparsekrig")
    if os.name == "posix":
        os.execv(program, [program, command, *arguments])  # so that signals reach the service
    return subprocess.call([program, command, *arguments])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
