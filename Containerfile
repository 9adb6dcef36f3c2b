# docs/guides/deployment.md has the flags that the container needs.
FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# `waypost doctor` reads the firewall with nft, and its fixes use ip.
RUN apt-get update \
    && apt-get install -y --no-install-recommends iproute2 nftables \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/target/release/waypost /usr/bin/waypost
VOLUME /var/lib/waypost
EXPOSE 4341/udp 4342/udp
ENTRYPOINT ["waypost"]
CMD ["run", "--config", "/etc/waypost/waypost.toml"]
