FROM python:3.11.14-slim-bookworm

# cpu, or cuda for torch's usual build, which brings its own CUDA libraries.
ARG TORCH=cpu

ENV PYTHONUNBUFFERED=1 PYTHONSAFEPATH=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false MLFLOW_DISABLE_TELEMETRY=true DO_NOT_TRACK=1

# LightGBM needs OpenMP.
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*

COPY . /opt/flowrec
RUN pip install --no-cache-dir uv==0.13.15 \
    && case "$TORCH" in cpu) backend="--torch-backend cpu" ;; cuda) backend="" ;; *) echo "TORCH is cpu or cuda"; exit 1 ;; esac \
    && uv pip install --system --no-cache --compile-bytecode $backend \
        --constraint /opt/flowrec/constraints.txt '/opt/flowrec[neural,s3,postgres]' \
    && install /opt/flowrec/infra/worker.sh /usr/local/bin/flowrec-worker \
    && useradd --create-home --uid 10001 flowrec \
    && install -d -o flowrec /store /artifacts

USER flowrec
WORKDIR /home/flowrec
CMD ["flowrec", "--help"]
