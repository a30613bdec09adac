# DB_PASSWORD=letters-and-digits docker compose -f deploy/compose.yaml up --build
# psql -h 127.0.0.1 -p 6432 -U app shop
services:
  db:
    image: postgres:17
    command: [postgres, -c, wal_level=logical]
    environment:
      POSTGRES_USER: app
      POSTGRES_PASSWORD: ${DB_PASSWORD:?choose a password}
      POSTGRES_DB: shop
    volumes:
      - data:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, app]
      interval: 2s
      retries: 30

  pgweir:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      DATABASE_URL: postgres://app:${DB_PASSWORD:?choose a password}@db/shop
      PGWEIR_LISTEN_ADDR: "*"
      PGWEIR_HTTP_LISTEN: 0.0.0.0:9127
      PGWEIR_RESULT_CACHE: "1"
    ports:
      - 127.0.0.1:6432:6432
      - 127.0.0.1:9127:9127
    depends_on:
      db:
        condition: service_healthy
    read_only: true
    cap_drop: [ALL]
    mem_limit: 512m
    # Longer than shutdown_timeout.
    stop_grace_period: 30s

volumes:
  data: {}
