"""Installing the committed code from a wheel and from git, and running it in an empty folder."""

import subprocess
import sys

import pytest

from helpers import REPOSITORY

pytestmark = pytest.mark.install


def test_from_a_wheel_and_from_a_git_url(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    pip, opcorr = (tmp_path / "env" / "bin" / name for name in ("pip", "opcorr"))
    subprocess.run([pip, "wheel", "--quiet", "--no-deps", "-w", tmp_path, REPOSITORY], check=True)
    sources = {"wheel": next(tmp_path.glob("opcorr-*.whl")), "git": f"git+{REPOSITORY.as_uri()}"}
    for name, source in sources.items():
        subprocess.run([pip, "install", "--quiet", "torch==2.13.0", source], check=True)
        folder = tmp_path / name
        folder.mkdir()
        for arguments in (
            "run --preset smoke --cores 2",
            "init",
            "simulate results/smoke/seed-0/balls/phantoms/test.zarr -o y.npy",
            "reconstruct y.npy --model results/smoke/models/balls/aem.safetensors -o x.png",
        ):
            subprocess.run([opcorr, *arguments.split()], cwd=folder, check=True)
        load = "import opcorr; opcorr.load_model('vessels')"
        subprocess.run([pip.with_name("python"), "-c", load], cwd=folder, check=True)
        assert (folder / "results/smoke/report.html").exists()
        assert "# Recursive training." in (folder / "config.yaml").read_text()
        subprocess.run([pip, "uninstall", "--quiet", "--yes", "opcorr"], check=True)
