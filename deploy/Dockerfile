# Build from the top of the repository: docker build -f deploy/Dockerfile -t evictd:0.1.0 .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked && strip target/release/evictd

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /src/target/release/evictd /usr/local/bin/evictd
USER 65532:65532
EXPOSE 7070 7071
ENTRYPOINT ["/usr/local/bin/evictd"]
CMD ["serve"]
