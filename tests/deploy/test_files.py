"""What can be checked without a Docker engine, a cluster or a PLC."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support import ROOT

COMPOSE_FILES = ROOT / "docker-compose.yml", ROOT / "deploy/compose.yml"


def tool(name, *arguments):
    program = shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)
    if program is None:
        pytest.skip(f"{name} is not installed")
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_the_compose_files_meet_the_schema():
    tool("check-jsonschema", "--builtin-schema", "vendor.compose-spec", *COMPOSE_FILES)


def test_the_demo_is_published_on_loopback_alone_and_restarts():
    services = yaml.safe_load(COMPOSE_FILES[0].read_text())["services"]
    for service in (services["simulator"], services["controller"]):
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert service["restart"] == "unless-stopped"


def test_the_dockerfile_passes_its_linter():
    tool("hadolint", ROOT / "Dockerfile")


def test_the_structured_text_parses():
    tool("blark", "parse", ROOT / "deploy/plc/loopwright.st")


def test_lock_files_hold_no_address():
    for path in (*ROOT.glob("requirements*.lock"), ROOT / "tests/peers/package-lock.json"):
        assert "://" not in path.read_text()
