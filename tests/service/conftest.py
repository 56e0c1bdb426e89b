"""Servers for the integration tests: containers when a Docker engine answers, else the embedded ones.

STLF_TEST_SERVERS=embedded or containers settles the choice. Tests that restart a server, or put a proxy in front of
the broker, always start embedded ones of their own.
"""

import os
from contextlib import ExitStack, closing

import pytest

from stream_stlf.service import embedded
from tests.service.rig import Rig


def _docker_answers():
    try:
        import docker

        with closing(docker.from_env(timeout=3)) as client:
            return client.ping()
    except Exception:
        return False


@pytest.fixture(scope="session")
def servers():
    choice = os.environ.get("STLF_TEST_SERVERS") or ("containers" if _docker_answers() else "embedded")
    with ExitStack() as stack:
        if choice == "embedded":
            kafka, redis = stack.enter_context(embedded.broker()), stack.enter_context(embedded.valkey())
            yield {"kafka": kafka.address, "redis": f"redis://{redis.address}"}
            return
        from testcontainers.kafka import KafkaContainer
        from testcontainers.redis import RedisContainer

        kafka = stack.enter_context(KafkaContainer().with_kraft())
        redis = stack.enter_context(RedisContainer("redis:7.4"))
        url = f"redis://{redis.get_container_host_ip()}:{redis.get_exposed_port(6379)}"
        yield {"kafka": kafka.get_bootstrap_server(), "redis": url, "session_timeout": "6s"}


@pytest.fixture
def rig(servers):
    """A fresh topic and group on the shared servers, and an empty Redis."""
    with Rig(**servers) as rig:
        rig.redis.flushall()
        yield rig
        for worker in rig.workers:  # pytest shows these only if the test failed
            print(f"--- the log of worker {worker.pid}\n{worker.log[-6000:]}")
