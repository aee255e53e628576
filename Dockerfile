# Three images. The last, and so the default, is ska-elements itself.

# Debian's MariaDB, DataBaseds, rsyslog and nginx: the builds that the system tests run.
FROM debian:12.11-slim AS services
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        dbconfig-no-thanks mariadb-server nginx-light rsyslog tango-db \
    && rm -rf /var/lib/apt/lists/* /var/lib/mysql /etc/tangorc \
    && useradd --uid 10001 --user-group --home-dir /var/lib/ska-elements element \
    && install -d -o element -g element /var/lib/ska-elements
COPY --chmod=755 containers/start-mariadb /usr/local/bin/
ENV PATH=/usr/lib/tango:$PATH
USER 10001:10001

FROM python:3.11.13-slim-bookworm AS python
RUN useradd --uid 10001 --user-group --home-dir /var/lib/ska-elements element \
    && install -d -o element -g element /var/lib/ska-elements
ENV PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1
WORKDIR /var/lib/ska-elements

# TangoGQL is under the GPL, so it has an image of its own.
FROM python AS tangogql
RUN pip install tangogql==2.3.0 websockets==17.4
USER 10001:10001

FROM python AS element
RUN --mount=target=/source \
    pip install -c /source/constraints.txt "/source[console,mariadb,notify,postgresql]" /source/devices
USER 10001:10001
CMD ["ska-elements", "--help"]
