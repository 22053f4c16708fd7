# One image for the head and the workers. Build it from the root of the checkout:
#   docker build --file cluster/Dockerfile --tag REGISTRY/prt-ray:0.3.0 .
FROM python:3.11-slim-bookworm

# libosmesa6 renders videos, KubeRay probes with wget, and Ray's cluster launcher needs the rest.
# None of them changes a result, and Debian drops the versions that one could pin.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libosmesa6 openssh-client rsync tmux wget \
    && rm -rf /var/lib/apt/lists/*

# An index with CPU builds of torch makes the image several gigabytes smaller.
ARG PIP_EXTRA_INDEX_URL
WORKDIR /opt/prt-ray
COPY requirements.txt ./
# KubeRay submits jobs through ray[default], and the autoscaler calls AWS through boto3.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --requirement requirements.txt "ray[default]" boto3

COPY pyproject.toml README.md LICENSE ./
COPY prt_ray prt_ray
COPY cluster/launch-or-resume /usr/local/bin/
# A head that finds ray_bootstrap_config.yaml does not probe cloud-metadata addresses.
RUN pip install --no-cache-dir --no-deps . \
    && useradd --create-home --uid 1000 ray \
    && mkdir /home/ray/.ray \
    && echo '{}' >/home/ray/ray_bootstrap_config.yaml \
    && chown --recursive ray: /home/ray

# Ray's cluster launcher mounts the token under the image's HOME, and under /root if it has none.
# A head that has opted out of usage reports still posts one, to this address.
ENV HOME=/home/ray \
    PYTHONHASHSEED=0 \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
USER 1000
WORKDIR /home/ray
CMD ["prt-ray", "doctor"]
