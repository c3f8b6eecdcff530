# From the project's root: docker build --file deploy/Dockerfile --tag pglarder .

FROM rust:1-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --package pglarder

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /source/target/release/pglarder /usr/local/bin/pglarder
# By number, so that Kubernetes can check that it is not root.
USER 65532:65532
# Nothing outside a container reaches its loopback. These win over a configuration file.
ENV PGLARDER_LISTEN=0.0.0.0:6543 PGLARDER_METRICS=0.0.0.0:9643
EXPOSE 6543 9643
ENTRYPOINT ["/usr/local/bin/pglarder"]
CMD ["serve"]
