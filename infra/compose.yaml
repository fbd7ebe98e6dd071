# POSTGRES_PASSWORD=... docker compose -f infra/compose.yaml up --build
# Add `--profile gpu` for a GPU worker. docs/operations.md says what has and has not been tried.
name: flowrec

# Each service gets a tag of its own, since parallel builds of one tag can fail. They share their layers.
x-flowrec: &flowrec
  build: {context: ..}
  pull_policy: build
  init: true
  restart: unless-stopped

services:
  postgres:
    image: postgres:17.6
    restart: unless-stopped
    environment:
      POSTGRES_USER: flowrec
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./databases.sql:/docker-entrypoint-initdb.d/databases.sql:ro
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, flowrec]
      interval: 5s
      retries: 30

  prefect:
    <<: *flowrec
    command: prefect server start --host 0.0.0.0 --port 4200
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password}
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://flowrec@postgres:5432/prefect
      PREFECT_SERVER_UI_API_URL: /api
      PREFECT_SERVER_UI_STATIC_DIRECTORY: /tmp/prefect-ui
    ports: ["127.0.0.1:4200:4200"]
    depends_on: {postgres: {condition: service_healthy}}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      retries: 60

  mlflow:
    <<: *flowrec
    command: >-
      mlflow server --host 0.0.0.0 --port 5000 --workers 2 --artifacts-destination /artifacts
      --backend-store-uri postgresql+psycopg2://flowrec@postgres:5432/mlflow
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password}
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      MLFLOW_SERVER_ALLOWED_HOSTS: mlflow:5000,localhost:5000,127.0.0.1:5000,${MLFLOW_HOSTS:-localhost}
      MLFLOW_SERVER_CORS_ALLOWED_ORIGINS: ${MLFLOW_ORIGINS:-http://localhost:5000}
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["artifacts:/artifacts"]
    depends_on: {postgres: {condition: service_healthy}}

  scheduler:
    <<: *flowrec
    command: dask scheduler --host 0.0.0.0 --port 8786 --no-dashboard --dashboard-address 127.0.0.1:8787

  worker:
    <<: *flowrec
    command: flowrec-worker tcp://scheduler:8786
    deploy: {replicas: 2}
    volumes: ["store:/store"]
    depends_on: [scheduler]

  gpu-worker:
    <<: *flowrec
    profiles: [gpu]
    build: {context: .., args: {TORCH: cuda}}
    command: flowrec-worker tcp://scheduler:8786 --resources GPU=1
    deploy:
      resources: {reservations: {devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]}}
    volumes: ["store:/store"]
    depends_on: [scheduler]

  flows:
    <<: *flowrec
    command: flowrec serve /project/${FLOWREC_CONFIG:-cluster.yaml}
    environment:
      PREFECT_API_URL: http://prefect:4200/api
      MLFLOW_TRACKING_URI: http://mlflow:5000
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
      FLOWREC_STORE: /store
      FLOWREC_WEBHOOK: ${FLOWREC_WEBHOOK:-}
    stop_grace_period: 1m
    volumes:
      - ${FLOWREC_PROJECT:-../configs}:/project:ro
      - store:/store
    depends_on:
      prefect: {condition: service_healthy}
      mlflow: {condition: service_started}
      worker: {condition: service_started}

volumes:
  postgres:
  artifacts:
  store:
