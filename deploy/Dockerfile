# Build from the top of the repository: docker build -f deploy/Dockerfile -t evictd:0.4.0 .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
# It is linked statically, so that it also runs in a proxy's container.
RUN cargo rustc --release --locked --bin evictd -- -C target-feature=+crt-static \
  && strip target/release/evictd && mkdir data

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /src/target/release/evictd /usr/local/bin/evictd
COPY --from=build --chown=65532:65532 /src/data /var/lib/evictd
USER 65532:65532
EXPOSE 7070 7071
ENTRYPOINT ["/usr/local/bin/evictd"]
# It will not start until it has EVICTD_TOKENS, client certificates or EVICTD_ALLOW_UNAUTHENTICATED=true.
CMD ["serve", "--listen", "0.0.0.0:7070", "--metrics-listen", "0.0.0.0:7071", "--data-dir", "/var/lib/evictd"]
