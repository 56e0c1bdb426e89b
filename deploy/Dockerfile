# From the root of the repository:
#   docker build -f deploy/Dockerfile -t stream-stlf:0.3.0 .

FROM python:3.11.14-slim-bookworm AS base
ENV PATH=/opt/venv/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    BUILT_KERNELS=/opt/kernels \
    NUMBA_CACHE_DIR=/tmp/kernels
COPY deploy/entrypoint.sh /usr/local/bin/entrypoint
RUN chmod 755 /usr/local/bin/entrypoint

FROM base AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PACKAGES=/opt/venv/lib/python3.11/site-packages
WORKDIR /source
COPY constraints.txt LICENSE README.md pyproject.toml ./
COPY stream_stlf stream_stlf
RUN python -m venv /opt/venv && pip install --no-compile --constraint constraints.txt .

# Leave out the libraries' headers and test suites.
WORKDIR $PACKAGES
RUN rm -rf pip pip-* pyarrow/include \
    && find numba pandas pyarrow scipy statsmodels -type d -name tests -prune -exec rm -rf {} +

# Compile every model's kernels, and the bytecode of only the modules in use. The backtest is long enough to train a
# network, which adds the kernels and modules of training.
WORKDIR /tmp
RUN entrypoint python -c "\
import stream_stlf.service.worker.startup; \
from stream_stlf.engine.checks import warm_up; \
from stream_stlf.models.registry import MODELS; \
from stream_stlf.settings.meter import FleetSettings, MeterSettings; \
warm_up(FleetSettings(MeterSettings(models=tuple(MODELS))))" \
    && entrypoint stlf simulate --meters 1 --days 150 --interval 1h --out grid.csv \
    && entrypoint stlf backtest grid.csv \
    && chmod -R a+rX /tmp/kernels

FROM base
RUN groupadd --gid 10001 stlf \
    && useradd --uid 10001 --gid stlf --no-create-home --home-dir /tmp --shell /usr/sbin/nologin stlf
COPY --from=build /opt/venv /opt/venv
COPY --from=build /tmp/kernels /opt/kernels
USER 10001:10001
WORKDIR /tmp
# Inside a container, loopback could not be reached from outside. What is published is up to whoever runs it.
ENV STLF_HTTP=0.0.0.0:8350
EXPOSE 8350
ENTRYPOINT ["entrypoint", "stlf"]
CMD ["run"]
