# Runs `acmake daemon` without root, on a volume. See docs/installing.md.
ARG BASE=node:24-slim

FROM $BASE AS build
WORKDIR /source
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY . .
RUN node scripts/build.mjs

FROM $BASE
# The system's roots, and openssl for the pkcs12 hook. The base has flock.
RUN apt-get update \
  && apt-get install -y --no-install-recommends ca-certificates openssl \
  && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/dist/acmake.cjs /source/dist/acmake.pack /usr/local/libexec/acmake/
COPY --from=build /source/LICENSE /source/dist/THIRD-PARTY-NOTICES.txt /usr/local/share/doc/acmake/
COPY --from=build /source/hooks /usr/local/share/acmake/hooks
# A new volume takes its owner from the directory that it covers.
RUN ln -s ../libexec/acmake/acmake.cjs /usr/local/bin/acmake \
  && install -d -o 1000 -g 1000 /var/lib/acme /run/acme \
  && install -d /etc/acme/hooks

# A number, so that Kubernetes can tell that it is not root.
USER 1000:1000
VOLUME /var/lib/acme
ENTRYPOINT ["acmake"]
CMD ["daemon"]
