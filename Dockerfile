# Any Debian 13 image will do as the base.
ARG BASE=debian:13-slim

FROM ${BASE} AS toolchain
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
WORKDIR /src
COPY scripts/lib/packages.sh scripts/lib/
# hadolint ignore=SC1091
RUN source scripts/lib/packages.sh && install_toolchain

FROM toolchain AS build
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
COPY . .
# /out gets the two programs, and the names of the packages whose libraries they load.
RUN scripts/build -DPGKEEL_BUILD_TESTS=OFF pgkeel-server pgkeel \
    && install -D --strip --target-directory=/out/bin build/bin/pgkeel-server build/bin/pgkeel \
    && ldd /out/bin/* | awk '$2 == "=>" { print $3 }' | xargs realpath -e \
      | xargs dpkg-query --search | cut -d: -f1 | sort -u >/out/packages

FROM ${BASE}
COPY --from=build /out/packages /tmp/packages
RUN apt-get -q update \
    && DEBIAN_FRONTEND=noninteractive xargs --arg-file=/tmp/packages \
      apt-get -q -y install --no-install-recommends ca-certificates \
    && apt-get clean \
    && rm -r /var/lib/apt/lists/* /tmp/packages \
    && groupadd --gid 65532 pgkeel \
    && useradd --uid 65532 --gid 65532 --no-log-init --home-dir /var/lib/pgkeel \
      --shell /usr/sbin/nologin pgkeel \
    && install -d -m 700 -o pgkeel -g pgkeel /var/lib/pgkeel
COPY --from=build /out/bin/ /usr/local/bin/

# A number, because Kubernetes' runAsNonRoot cannot verify a name.
USER 65532:65532
# With these, the server starts only once it has tokens, client certificates or PGKEEL_INSECURE.
ENV PGKEEL_LISTEN=0.0.0.0:50051 \
    PGKEEL_METRICS_LISTEN=0.0.0.0:9464 \
    PGKEEL_HEALTH_LISTEN=127.0.0.1:50052
# Nothing listens on 6432, the PostgreSQL port, without PGKEEL_POSTGRES_LISTEN=0.0.0.0:6432.
EXPOSE 50051 6432 9464
# Engines define only 0 and 1.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["sh", "-c", "pgkeel probe || exit 1"]
ENTRYPOINT ["pgkeel-server"]
