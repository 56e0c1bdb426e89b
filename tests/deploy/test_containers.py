"""Docker and Kubernetes do not run here. These check their files against published schemas, and against stlf."""

import json
import os
import re
import shlex
import shutil
import subprocess
import tomllib
from fnmatch import fnmatch
from importlib import resources
from urllib.parse import urlsplit

import jsonschema
import kubernetes_validate
import pytest
import typer
from typer.testing import CliRunner

from stream_stlf.cli.main import app
from tests.deploy.files import DEPLOY, ROOT, manifests, program, read_yaml, rules

SERVICES = read_yaml("compose.yaml")["services"]
DOCKERFILE = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "")
PODS = [each["spec"]["template"] for each in manifests() if each["kind"] == "Deployment"]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
IMAGE = f"stream-stlf:{PROJECT['project']['version']}"
SECRETS = {"STLF_API_TOKEN", "STLF_REDIS_PASSWORD", "STLF_KAFKA_PASSWORD", "STLF_WEATHER_KEY"}
SECRETS |= {"STLF_SOURCE_KAFKA_PASSWORD", "STLF_REGISTRY_PASSWORD"}
"""These are read from the environment, and have no flag."""


def command_lines():
    """Every stlf command in deploy/: its arguments, its environment, and the files mounted for it."""
    of_image = dict(re.findall(r"(STLF_\w+)=(\S+)", DOCKERFILE))
    for name, service in SERVICES.items():
        if service["image"] == IMAGE:
            mounts = dict(volume.split(":")[1::-1] for volume in service["volumes"] if volume.startswith("./"))
            arguments = [*service.get("entrypoint", [])[2:], *service["command"]]
            yield pytest.param(arguments, of_image | service["environment"], mounts, id=f"compose {name}")
    for pod in PODS:
        (container,) = pod["spec"]["containers"]
        (folder,) = [mount["mountPath"] for mount in container["volumeMounts"] if mount["name"] == "settings"]
        (generator,) = read_yaml("kubernetes/kustomization.yaml")["configMapGenerator"]
        mounts = {f"{folder}/{name}": f"kubernetes/{name}" for name in generator["files"]}
        environment = of_image | {variable["name"]: "secret" for variable in container["env"]}
        yield pytest.param(container["args"], environment, mounts, id=f"kubernetes {container['name']}")
    for line in re.findall(r"entrypoint stlf ([^&\n]+)", DOCKERFILE):
        yield pytest.param(shlex.split(line), {}, {}, id=f"Dockerfile {line.split()[0]}")
    yield pytest.param(json.loads(re.search(r"^CMD (.+)", DOCKERFILE, re.M)[1]), of_image, {}, id="Dockerfile CMD")


@pytest.mark.parametrize(("arguments", "environment", "mounts"), list(command_lines()))
def test_a_command_line_parses_with_its_environment_and_config_file(monkeypatch, arguments, environment, mounts):
    def here(text):
        return str(DEPLOY / mounts[text]) if text in mounts else text

    # All is parsed and checked as usual, and then handed to a recorder in place of the command's body.
    (callback,) = [each.callback for each in app.registered_commands if each.name == arguments[0]]
    body, calls = callback.__closure__[callback.__code__.co_freevars.index("function")], []
    monkeypatch.setattr(body, "cell_contents", lambda **settings: calls.append(settings))
    result = CliRunner().invoke(app, list(map(here, arguments)), env={k: here(v) for k, v in environment.items()})
    assert (result.exit_code, len(calls)) == (0, 1), (result.output, result.exception)

    commands = typer.main.get_command(app).commands.values()
    assert environment.keys() <= SECRETS | {option.envvar for command in commands for option in command.params}
    if "http" in calls[0]:
        assert calls[0]["http"].http == "0.0.0.0:8350"
    if mounts and "redis" in calls[0]:
        assert calls[0]["redis"].address == "redis:6379"


def test_the_commands_and_flags_that_alerts_advise_exist():
    advice = " ".join(rule["annotations"]["action"] for rule in rules() if "alert" in rule)
    commands = typer.main.get_command(app).commands
    assert set(re.findall(r"stlf ([\w-]+)", advice)) <= commands.keys()
    assert set(re.findall(r"stlf meter (\w+)", advice)) <= commands["meter"].commands.keys()
    assert set(re.findall(r"--[\w-]+", advice)) <= {
        flag
        for each in (commands["run"], *commands["meter"].commands.values())
        for option in each.params
        for flag in option.opts
    }


def test_compose_follows_its_schema():
    schema = resources.files("check_jsonschema").joinpath("builtin_schemas/vendor/compose-spec.json")
    jsonschema.validate(read_yaml("compose.yaml"), json.loads(schema.read_text()))


@pytest.mark.parametrize("name", SERVICES)
def test_a_compose_service_is_pinned_checked_rotated_and_on_loopback(name):
    service = SERVICES[name]
    assert re.search(r":v?\d+\.\d+\.\d+", service["image"])
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert service["logging"]["options"].keys() == {"max-size", "max-file"}
    assert "healthcheck" in service or "profiles" in service
    assert all("healthcheck" in SERVICES[other] for other in service.get("depends_on", {}))
    assert all((DEPLOY / each.split(":")[0]).exists() for each in service.get("volumes", []) if each.startswith("./"))
    for variable, value in service.get("environment", {}).items():
        if re.search("PASSWORD|TOKEN|AUTH", variable):
            required = re.fullmatch(r"\$\{(\w+):\?.+\}", value)[1]
            assert f"\n{required}=\n" in (DEPLOY / ".env.example").read_text()


def test_the_services_find_each_other():
    advertised = SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert f"//{SERVICES['worker']['environment']['STLF_KAFKA']}," in advertised
    (discovery,) = read_yaml("prometheus/prometheus.yml")["scrape_configs"][0]["dns_sd_configs"]
    assert (discovery["names"], f"EXPOSE {discovery['port']}\n" in DOCKERFILE) == (["worker"], True)
    (web,) = read_yaml("prometheus/prometheus.yml")["scrape_configs"][1]["static_configs"]
    assert (web["targets"], SERVICES["web"]["command"]) == ([f"web:{discovery['port']}"], ["serve"])
    assert "ports" not in SERVICES["worker"], "replicas cannot share a published port"
    for source in read_yaml("grafana/provisioning/datasources/stlf.yaml")["datasources"]:
        url = urlsplit(source["url"])
        assert SERVICES[url.hostname]["ports"][0].endswith(f":{url.port}")
    (provider,) = read_yaml("grafana/provisioning/dashboards/stlf.yaml")["providers"]
    assert f"./grafana/dashboards:{provider['options']['path']}:ro" in SERVICES["grafana"]["volumes"]


def test_alerts_and_telegraf_reach_their_servers_and_the_synthetic_feed_ends_now():
    (manager,) = read_yaml("prometheus/prometheus.yml")["alerting"]["alertmanagers"][0]["static_configs"]
    assert (manager["targets"], SERVICES["alertmanager"]["ports"]) == (["alertmanager:9093"], ["127.0.0.1:9093:9093"])
    routing = read_yaml("alertmanager.yml")
    assert routing["route"]["receiver"] in [each["name"] for each in routing["receivers"]]
    telegraf = tomllib.loads((DEPLOY / "telegraf.conf").read_text())
    assert telegraf["outputs"]["kafka"][0]["brokers"] == [SERVICES["worker"]["environment"]["STLF_KAFKA"]]
    assert telegraf["inputs"]["mqtt_consumer"][0]["json_time_key"]
    (command,) = [each["command"] for each in SERVICES.values() if each.get("command", [""])[0] == "simulate"]
    assert [command[command.index(flag) + 1] for flag in ("--start", "--speed")] == ["60d", "live"]


def test_a_workers_memory_holds_its_meters_and_a_failed_workers_too():
    """By the figures of docs/performance.md: 400 KB for a meter, and 1 GB for the worker and its trainer."""
    meters = tomllib.loads((DEPLOY / "kubernetes/stlf.toml").read_text())["max-meters"]
    (worker,) = [each for pod in PODS for each in pod["spec"]["containers"] if each["name"] == "worker"]
    usual, most = (int(worker["resources"][kind]["memory"].removesuffix("Gi")) for kind in ("requests", "limits"))
    assert usual >= 1 + meters * 400 / 2**20
    assert most >= 1 + 2 * meters * 400 / 2**20


def test_manifests_follow_the_schemas_of_kubernetes_and_select_their_pods():
    for manifest in manifests():
        kubernetes_validate.validate(manifest, "1.33", strict=True)
        selector = manifest["spec"]["selector"]
        assert [pod["metadata"]["labels"] for pod in PODS].count(selector.get("matchLabels", selector)) == 1


@pytest.mark.parametrize("pod", PODS, ids=lambda pod: pod["spec"]["containers"][0]["name"])
def test_a_pod_runs_as_the_images_user_and_is_probed(pod):
    (container,) = pod["spec"]["containers"]
    assert container["image"] == IMAGE
    assert f"\nUSER {pod['spec']['securityContext']['runAsUser']}:" in DOCKERFILE
    paths = [container[f"{probe}Probe"]["httpGet"]["path"] for probe in ("startup", "liveness", "readiness")]
    assert paths == ["/healthz", "/healthz", "/readyz"]


def test_the_build_context_holds_what_the_dockerfile_copies():
    lines = re.findall(r"^COPY (?!--from)(?:--\S+ )?(.+) \S+$", DOCKERFILE, re.M)
    copied = {name for line in lines for name in line.split()}
    assert copied == set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M))
    assert [name for name in copied if not (ROOT / name).exists()] == []


def test_the_dockerfile_needs_no_buildkit():
    assert set(re.findall(r"^(?:COPY|ADD|RUN) (--\w+)", DOCKERFILE, re.M)) == {"--from"}


def test_grafana_starts_without_waiting_for_the_plugin_of_its_data_source():
    (api,) = [
        each for each in read_yaml("grafana/provisioning/datasources/stlf.yaml")["datasources"] if "API" in each["name"]
    ]
    plugins = {name: value for name, value in SERVICES["grafana"]["environment"].items() if "PLUGINS" in name}
    assert {name: value.partition("@")[0] for name, value in plugins.items()} == {"GF_PLUGINS_PREINSTALL": api["type"]}


def test_an_install_takes_the_files_of_the_page_and_the_report_along():
    patterns = PROJECT["tool"]["setuptools"]["package-data"]["*"]
    folders = ("charts", "service/web", "analysis/report")
    names = {path.name for folder in folders for path in (ROOT / "stream_stlf" / folder).rglob("*.*")}
    assert "uPlot.LICENSE.txt" in names
    assert {name for name in names if not any(fnmatch(name, each) for each in (*patterns, "*.py", "*.pyc"))} == set()


def test_the_entrypoint_runs_its_command_with_a_writable_copy_of_the_kernels(tmp_path):
    (tmp_path / "built").mkdir()
    (tmp_path / "built/kernel").write_text("compiled ")
    folders = {"BUILT_KERNELS": tmp_path / "built", "NUMBA_CACHE_DIR": tmp_path / "cache", "PATH": os.defpath}
    command = ["sh", DEPLOY / "entrypoint.sh", "sh", "-c", 'cat "$NUMBA_CACHE_DIR"/*; echo "$NUMBA_CPU_NAME"; exit 7']
    for _ in ("first start", "restart"):
        result = subprocess.run(command, env=folders, capture_output=True, text=True)
        assert (result.returncode, result.stdout) in {(7, "compiled x86-64-v3\n"), (7, "compiled generic\n")}
        assert [path.name for path in (tmp_path / "cache").iterdir()] == ["kernel"]


@pytest.mark.parametrize(
    "command",
    [("docker-compose", "-f", "compose.yaml", "--profile", "*", "config"), ("kubectl", "kustomize", "kubernetes")],
)
def test_the_real_tools_accept_the_files(command, tmp_path):
    folder = shutil.copytree(DEPLOY, tmp_path / "deploy")
    for example in folder.rglob("*.example"):
        example.with_suffix("").write_text(example.read_text().replace("=\n", "=secret\n"))
    result = subprocess.run([program(command[0]), *command[1:]], cwd=folder, capture_output=True, text=True)
    assert (result.returncode, "stream-stlf" in result.stdout) == (0, True), result.stderr
