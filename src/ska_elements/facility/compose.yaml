# What every exported docker-compose.yml has. compose.py adds the facility and its servers.
x-parts:
  - &confined
    init: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges:true]
    restart: unless-stopped
    logging: {driver: local}
  - &checked {interval: 30s, timeout: 20s, retries: 3, start_period: 120s, start_interval: 2s}
  - &element
    <<: *confined
    image: ska-elements:0.2.0
    pull_policy: never
    environment: {TANGO_HOST: "databaseds:10000"}
  - &services
    <<: *confined
    image: ska-elements-services:0.2.0
    pull_policy: never
  - &registered
    register: {condition: service_completed_successfully}

x-server:
  <<: *element
  depends_on: *registered
  healthcheck: *checked

x-simulator: *element

services:
  mariadb:
    <<: *services
    build: {context: "${SKA_ELEMENTS_SOURCE:-.}", target: services}
    command: [start-mariadb, /var/lib/ska-elements/mariadb, --bind-address=0.0.0.0]
    environment:
      TANGO_PASSWORD: ${TANGO_PASSWORD:-tango}
      ARCHIVE_PASSWORD: ${ARCHIVE_PASSWORD:-hdbpp}
    volumes: ["mariadb:/var/lib/ska-elements"]
    healthcheck:
      <<: *checked
      test: [CMD, mariadb-admin, --no-defaults, --host=127.0.0.1, ping]

  databaseds:
    <<: *services
    command: [DataBaseds, "2", -ORBendPoint, "giop:tcp::10000"]
    environment:
      TANGO_HOST: databaseds:10000
      MYSQL_HOST: mariadb:3306
      MYSQL_DATABASE: tango
      MYSQL_USER: tango
      MYSQL_PASSWORD: ${TANGO_PASSWORD:-tango}
    ports: ["127.0.0.1:${TANGO_PORT:-10000}:10000"]
    depends_on:
      mariadb: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, tango_admin, --ping-database]

  rsyslog:
    <<: *services
    command: [rsyslogd, -n, -f, /run/ska-elements/rsyslog.conf, -i, /tmp/rsyslog.pid]
    configs: [{source: rsyslog, target: /run/ska-elements/rsyslog.conf}]
    volumes: ["rsyslog:/var/lib/ska-elements"]
    healthcheck:
      <<: *checked
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/5514"]

  register:
    <<: *element
    build: {context: "${SKA_ELEMENTS_SOURCE:-.}", target: element}
    command:
      [ska-elements, register, /run/ska-elements/facility.yaml, --prune, --state-dir, /var/lib/ska-elements]
    restart: "no"
    depends_on:
      databaseds: {condition: service_healthy}

  console:
    <<: *element
    command: [ska-elements, console, --host, 0.0.0.0, --port, "8600", --allow-host, console]
    environment:
      TANGO_HOST: databaseds:10000
      SKA_ELEMENTS_CONSOLE_TOKEN: ${CONSOLE_TOKEN:-}
    ports: ["127.0.0.1:${CONSOLE_PORT:-8600}:8600"]
    depends_on: *registered
    healthcheck:
      <<: *checked
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8600/')"]

  tangogql:
    <<: *confined
    profiles: [taranta]
    image: ska-elements-tangogql:2.3.0
    pull_policy: never
    build: {context: "${SKA_ELEMENTS_SOURCE:-.}", target: tangogql}
    # TangoGQL's default secret is public. With one that nobody knows, it only reads.
    command:
      - sh
      - -c
      - >-
        TANGOGQL_SECRET=$${TANGOGQL_SECRET:-$$(head -c 32 /dev/urandom | base64)}
        exec uvicorn tangogql.main:app --host 0.0.0.0 --port 5004
    environment:
      TANGO_HOST: databaseds:10000
      TANGOGQL_SECRET: ${TANGOGQL_SECRET:-}
      TANGOGQL_NO_AUTH: ${TANGOGQL_NO_AUTH:-false}
      TANGOGQL_LOGGING_CONFIG: ""
    depends_on: *registered
    healthcheck:
      <<: *checked
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/5004"]

  taranta:
    profiles: [taranta]
    image: ${TARANTA_IMAGE:-taranta:local}
    pull_policy: never
    restart: unless-stopped

  proxy:
    <<: *services
    profiles: [taranta]
    command: [nginx, -e, stderr, -c, /run/ska-elements/nginx.conf]
    configs: [{source: proxy, target: /run/ska-elements/nginx.conf}]
    # Its config has this variable, and Compose notices a change only here.
    labels: {ska-elements.taranta-port: "${TARANTA_IMAGE_PORT:-80}"}
    ports: ["127.0.0.1:${TARANTA_PORT:-22484}:8000"]
    depends_on:
      tangogql: {condition: service_healthy}
      taranta: {condition: service_started}
    healthcheck:
      <<: *checked
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/8000"]

volumes:
  mariadb: {}
  rsyslog: {}

configs:
  rsyslog:
    content: |
      global(workDirectory="/var/lib/ska-elements")
      module(load="imtcp")
      input(type="imtcp" port="5514")
      template(name="daily" type="string" string="/var/lib/ska-elements/%$$now-utc%.log")
      action(type="omfile" dynaFile="daily" template="RSYSLOG_SyslogProtocol23Format")
  proxy:
    content: |
      daemon off;
      pid /tmp/nginx.pid;
      events {}
      http {
        access_log off;
        client_body_temp_path /tmp/body;
        proxy_temp_path /tmp/proxy;
        fastcgi_temp_path /tmp/fastcgi;
        scgi_temp_path /tmp/scgi;
        uwsgi_temp_path /tmp/uwsgi;
        # TangoGQL would answer any site's page, so only the proxy's own get through.
        map "$$host $$http_origin" $$is_foreign {
          "~^(localhost|127\.0\.0\.1) (http://(localhost|127\.0\.0\.1)(:\d+)?)?$$" 0;
          default 1;
        }
        server {
          listen 8000;
          if ($$is_foreign) { return 403; }
          location ~ ^/[^/]+/(db|socket)$$ {
            rewrite ^/[^/]+(/.*) $$1 break;
            proxy_pass http://tangogql:5004;
            proxy_http_version 1.1;
            proxy_set_header Upgrade $$http_upgrade;
            proxy_set_header Connection $$http_connection;
            proxy_read_timeout 1d;
          }
          location / { proxy_pass http://taranta:${TARANTA_IMAGE_PORT:-80}; }
        }
      }
