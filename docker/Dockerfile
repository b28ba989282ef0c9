# From the repository's root:
#   docker build -f docker/Dockerfile -t forecache .
# Or around a binary that is already built, which needs no other image:
#   docker/make-root target/release/forecache docker/root
#   docker build -f docker/Dockerfile -t forecache --build-arg BINARY=prebuilt .
ARG BUILDER=rust:1.95-bookworm
ARG BINARY=compiled

FROM ${BUILDER} AS compiled
ARG PROFILE=release
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --profile "$PROFILE" --root /built \
    && docker/make-root /built/bin/forecache /image

FROM scratch AS prebuilt
COPY docker/root /image

FROM ${BINARY} AS chosen
# podman fails on a stage without an instruction.
WORKDIR /image

FROM scratch
COPY --from=chosen /image/system /
# A new volume takes its owner from this folder.
COPY --from=chosen --chown=65532:65532 /image/data /data
COPY --chmod=644 docker/forecache.toml /etc/forecache/forecache.toml
ENV FORECACHE_CONFIG=/etc/forecache/forecache.toml \
    FORECACHE_SERVER__DATA_DIR=/data \
    PATH=/usr/local/bin
USER 65532:65532
VOLUME /data
EXPOSE 3128 3129
HEALTHCHECK --interval=30s --timeout=5s --start-period=10s CMD ["forecache", "health"]
ENTRYPOINT ["forecache"]
CMD ["serve"]
