"""What can be checked without a Docker engine, a cluster or a PLC."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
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


def test_the_image_lets_its_user_read_what_was_copied_under_any_umask():
    steps = re.findall(r"^[A-Z]+ .*", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    unreadable = []
    for step in steps:
        if step.startswith("COPY"):
            assert not step.split()[-1].startswith(("/", ".."))  # so it is under /app
            unreadable.append(step)
        elif step.startswith("RUN chmod -R a+rX /app"):
            unreadable.clear()
        elif step == "USER 10001":
            assert not unreadable
    assert "WORKDIR /app" in steps and steps[-1] == "USER 10001"


def planned_by_make(*arguments):
    if not shutil.which("make"):
        pytest.skip("make is not installed")
    command = ["make", "--dry-run", "--always-make", "test", *arguments]
    return subprocess.check_output(command, cwd=ROOT, env={"PATH": os.environ["PATH"]}, text=True)


def test_a_make_that_lacks_output_sync_is_not_asked_for_it():
    features_of_3_81 = "target-specific order-only second-expansion else-if archives jobserver check-symlink"
    assert "--output-sync" not in planned_by_make(f".FEATURES={features_of_3_81}")


def test_the_closed_binary_is_installed_only_when_asked_for():
    assert "o6==" not in planned_by_make() and "o6==" in planned_by_make("WITH_O6=1")
    for path in ROOT.glob("requirements*.lock"):
        assert not re.search(r"^o6\b", path.read_text(), re.MULTILINE)


def test_lock_files_hold_no_address():
    for path in (*ROOT.glob("requirements*.lock"), ROOT / "tests/peers/package-lock.json"):
        assert "://" not in path.read_text()


def test_the_kubernetes_manifest_meets_the_schema():
    for resource in yaml.safe_load_all((ROOT / "deploy/kubernetes.yml").read_text()):
        kubernetes_validate.validate(resource, "1.31", strict=True)
        with pytest.raises(kubernetes_validate.ValidationError):
            kubernetes_validate.validate(resource | {"spec": {"replica": 1}}, "1.31", strict=True)


def test_systemd_lets_control_outlive_a_station_that_is_killed_for_memory():
    service = (ROOT / "deploy/loopwright@.service").read_text().partition("[Service]")[2].partition("[Install]")[0]
    assert "OOMPolicy=continue" in service.splitlines()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    unit = (ROOT / "deploy/loopwright@.service").read_text().replace("/opt/loopwright/bin/loopwright", sys.executable)
    (tmp_path / "loopwright@R1.service").write_text(unit)
    result = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / "loopwright@R1.service"], capture_output=True, text=True
    )
    assert result.returncode == 0 and "loopwright" not in result.stderr
