# export SPARSEKRIG_API_KEYS=$(openssl rand -hex 24) POSTGRES_PASSWORD=$(openssl rand -hex 24)
# docker compose -f deploy/compose.yaml up --build
# With Dask: SPARSEKRIG_SCHEDULER=tcp://scheduler:8786 docker compose -f deploy/compose.yaml --profile dask up
name: sparsekrig

x-sparsekrig: &sparsekrig
  image: sparsekrig:0.1.0
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-dask: &dask
  <<: *sparsekrig
  profiles: [dask]
  pull_policy: never
  networks: [private]  # Dask runs any code that it is sent, so it publishes no port
  healthcheck: {disable: true}

services:
  service:
    <<: *sparsekrig
    build: {context: .., dockerfile: deploy/Dockerfile}
    environment:
      SPARSEKRIG_API_KEYS: ${SPARSEKRIG_API_KEYS:?set it to one or more keys}
      SPARSEKRIG_DATABASE_URL: postgresql://sparsekrig@database/sparsekrig
      SPARSEKRIG_SCHEDULER: ${SPARSEKRIG_SCHEDULER:-}
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it to a password for the database}
    ports: ["127.0.0.1:8000:8000"]
    networks: [default, private]
    volumes: ["files:/data"]
    mem_limit: 8g
    stop_grace_period: 45s
    depends_on:
      database: {condition: service_healthy}

  database:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: sparsekrig
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to a password for the database}
    networks: [private]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=sparsekrig]
      interval: 5s
      retries: 12

  scheduler:
    <<: *dask
    command: [dask, scheduler, --no-dashboard]

  worker:
    <<: *dask
    # 1.0 is all of mem_limit. By default Dask takes only the share that its threads have of the host's cores.
    command: [dask, worker, "tcp://scheduler:8786", --nthreads=2, --memory-limit=1.0, --no-dashboard]
    mem_limit: 4g
    deploy: {replicas: 2}
    depends_on: [scheduler]

networks:
  private: {internal: true}

volumes:
  files:
  database:
