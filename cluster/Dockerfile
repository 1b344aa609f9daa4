# One image for the head, CPU and GPU workers, and MLflow. Torch's wheels bring CUDA; a node needs only the driver.
# From the repository's root: docker build -f cluster/Dockerfile -t landtree:0.1.0 .
FROM python:3.11.13-slim-bookworm

# rsync and ssh are for Ray's cluster launcher, wget for KubeRay's probes, and g++ for torch.compile.
# Debian keeps only a package's newest build, so pins of these would soon stop the image from building.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ libexpat1 openssh-client rsync wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 ray

COPY pyproject.toml README.md cluster/constraints.txt /src/
COPY platform /src/platform
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src psycopg2-binary

ENV RAY_USAGE_STATS_ENABLED=0 \
    RAY_TRAIN_HEALTH_CHECK_INTERVAL_S=0.5 \
    MLFLOW_DISABLE_TELEMETRY=true \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /home/ray
