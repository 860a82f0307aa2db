#!/usr/bin/env bash
# `make stack`, as root: builds the images with podman, runs the compose file, and checks what the stations did.
# With BASE unset it makes a Debian base image itself, so that it needs no image registry.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH="$PWD/.venv/bin:$PATH:/usr/sbin" CONTAINERS_CONF="$PWD/docker/containers.conf"

for tool in podman runc unshare ip $([ -n "${BASE:-}" ] || echo mmdebstrap); do
  command -v "$tool" >/dev/null || { echo "error: $tool is missing; docs/deployment.md lists the packages" >&2; exit 2; }
done
if [ -z "${BASE:-}" ]; then
  export BASE=localhost/hvdc-ied-base
  podman image exists $BASE || mmdebstrap --variant=apt bookworm - | podman import - $BASE
fi

# The build trusts the certificates that the host does, which a company's proxy needs.
build=(podman build --format docker --layers --network host --file docker/Dockerfile --build-arg "BASE=$BASE")
"${build[@]}" --target broker --tag hvdc-ied-broker .
"${build[@]}" --target station --tag hvdc-ied --secret id=certificates,src=/etc/ssl/certs/ca-certificates.crt .

# In namespaces of its own, its bridges, ports and firewall rules never touch the host's.
exec unshare --net --mount sh -c 'ip link set lo up && exec python docker/check_stack.py'
