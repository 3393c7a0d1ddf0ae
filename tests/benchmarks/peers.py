"""The other libraries, each in an environment of its own under `build/`, and the case for all."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
PACKAGES = {"financepy": "financepy", "ore": "open-source-risk-engine"}

CASE = {
    "hazards": np.exp(np.random.default_rng(0).normal(np.log(0.01), 0.8, 125)).tolist(),
    "recovery": 0.4,
    "rate": 0.03,
    "coupon": 0.02,
    "bases": ((0.03, 0.3), (0.07, 0.45)),
}
"""A five-year 3-7% tranche on 125 made-up names, at two base correlations."""


def _python(peer):
    if given := os.environ.get(f"{peer.upper()}_PYTHON"):
        return given
    python = HERE.parents[1] / "build" / peer / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", PACKAGES[peer]], check=True)
    return python


def ask(peer, **more):
    words = [_python(peer), HERE / f"peer_{peer}.py"]
    question = json.dumps(CASE | more)
    answer = subprocess.run(words, input=question, text=True, stdout=subprocess.PIPE, check=True)
    return json.loads(answer.stdout.splitlines()[-1])
