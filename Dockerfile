FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /output

# A release replaces this stage with its unpacked archive, so that the image holds the very same program.
FROM scratch AS program
COPY --from=build /output/bin /bin

FROM debian:bookworm-slim
# Identity providers' certificates are checked against these roots.
COPY --from=rust:1.95-bookworm /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=program /bin/portcullis /usr/local/bin/
USER 65532:65532
EXPOSE 9191 9192
ENTRYPOINT ["portcullis"]
CMD ["serve", "--config", "/etc/portcullis/portcullis.yaml"]
