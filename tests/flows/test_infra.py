import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]


def test_the_stack_binds_to_loopback_and_has_no_default_password():
    services = yaml.safe_load((ROOT / "infra/compose.yaml").read_text())["services"].values()
    ports = [port for service in services for port in service.get("ports", ())]
    secrets = [value for service in services for key, value in service.get("environment", {}).items() if "PASS" in key]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
    assert secrets and all(re.fullmatch(r"\$\{\w+:\?.*\}", value) for value in secrets)


def test_no_two_services_build_one_tag():
    services = yaml.safe_load((ROOT / "infra/compose.yaml").read_text())["services"].values()
    tags = [service["image"] for service in services if "build" in service and "image" in service]
    assert len(set(tags)) == len(tags)
