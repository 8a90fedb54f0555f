# "make image" builds this, with dist/linux-ARCH as the context.
FROM scratch
# This comes first, or else Docker's classic builder mistakes the architecture.
COPY mld-agent /usr/bin/mld-agent
ARG VERSION
LABEL org.opencontainers.image.title=mld-agent org.opencontainers.image.version=$VERSION
# The socket needs a place to be while the root is read-only.
VOLUME /run/mld-agent
HEALTHCHECK --interval=10s --timeout=5s CMD ["/usr/bin/mld-agent", "health"]
ENTRYPOINT ["/usr/bin/mld-agent"]
CMD ["run"]
