# From the repository's root: docker build --file deploy/Dockerfile --tag eyrie .

FROM rust:1-trixie AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libmariadb-dev-compat libpq-dev pkg-config
WORKDIR /src
COPY . .
RUN cargo build --locked --release --features mysql,postgres

FROM debian:trixie-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl libmariadb3 libpq5 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /data --shell /usr/sbin/nologin eyrie \
    && install --directory --owner eyrie --group eyrie --mode 0700 /data
COPY --from=build /src/target/release/eyrie /usr/local/bin/eyrie
USER 10001:10001
# The settings file and the SQLite stores.
WORKDIR /data
VOLUME /data
EXPOSE 8000 8010
# Set this if Eyrie listens on another port, or serves TLS itself.
ENV HEALTH_URL=http://127.0.0.1:8000/__heartbeat__
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s \
    CMD curl --fail --silent --show-error --insecure --noproxy '*' "$HEALTH_URL" || exit 1
ENTRYPOINT ["eyrie"]
CMD ["serve"]
