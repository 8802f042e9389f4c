# The base images are arguments, for those who keep their own. The builder needs Rust and a C
# compiler; the runtime needs a glibc no older than the builder's.
ARG BUILDER_IMAGE=rust:1-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILDER_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY Cargo.toml Cargo.lock proxy.yaml ./
COPY src src
RUN cargo install --locked --profile "${PROFILE}" --path . --root /out

FROM ${RUNTIME_IMAGE}
# The journal's default place is beside the configuration, so that name leads into the volume.
RUN install -d -o 10001 -g 10001 -m 0700 /var/lib/twinspan \
 && mkdir /etc/twinspan \
 && ln -s /var/lib/twinspan /etc/twinspan/journal
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/twinspan /usr/local/bin/
USER 10001:10001
# Mount the configuration at /etc/twinspan/proxy.yaml.
WORKDIR /etc/twinspan
VOLUME /var/lib/twinspan
EXPOSE 6380 9380
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["twinspan", "health"]
ENTRYPOINT ["twinspan"]
CMD ["run"]
