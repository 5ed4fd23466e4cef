# docker build -t agentmask .                                   a server with agentmask preloaded
# docker build -t agentmask-cnpg --target cnpg --build-arg PG=18 .   a CloudNativePG extension image
ARG PG=18
ARG DEBIAN=bookworm

FROM rust:1.95-${DEBIAN} AS rust

# The library is built and run on this one image, so that it finds the glibc that it was linked against.
FROM postgres:${PG}-${DEBIAN} AS base

FROM base AS build
ARG PG
ENV RUSTUP_HOME=/usr/local/rustup CARGO_HOME=/usr/local/cargo PATH=/usr/local/cargo/bin:$PATH
COPY --from=rust /usr/local/rustup /usr/local/rustup
COPY --from=rust /usr/local/cargo /usr/local/cargo
COPY --from=rust /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY . /src
RUN PG=${PG} /src/scripts/package && mkdir /out && tar -xzf /src/dist/*.tar.gz -C /out --strip-components=1

FROM scratch AS cnpg
COPY --from=build /out/lib/ /lib/
COPY --from=build /out/share/ /share/
COPY --from=build /out/LICENSE /licenses/agentmask/
USER 65532:65532

FROM base
ARG PG
COPY --from=build /out/lib/ /usr/lib/postgresql/${PG}/lib/
COPY --from=build /out/share/ /usr/share/postgresql/${PG}/
# The official entrypoint ends by running `postgres` from the PATH, where /usr/local/bin comes first. So this
# script preloads agentmask on an existing data directory too, and under a command that Testcontainers replaces.
COPY docker/postgres /usr/local/bin/postgres
# The temporary server that runs a new data directory's init scripts is started by pg_ctl, which ignores the PATH.
RUN echo "shared_preload_libraries = 'agentmask'" >>/usr/share/postgresql/postgresql.conf.sample
