#!/usr/bin/env bash
# What `make test-cluster` needs, on Debian. The tests start daemons of their own, in network namespaces, so the
# services of what this installs are neither started nor left enabled. Packages that are there already stay as they are.
set -euo pipefail

if [ "$(id -u)" -ne 0 ]; then
  echo "error: the cluster tests make network namespaces and start Slurm and sshd, so they need root." >&2
  exit 2
fi

missing=()
for package in slurmctld slurmd slurm-client munge openssh-server openssh-client openmpi-bin iproute2 util-linux tcsh; do
  [ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
[ "${#missing[@]}" -gt 0 ] || exit 0

# Debian's packages ask this program whether they may start their services, and 101 means no.
policy=/usr/sbin/policy-rc.d
if [ ! -e "$policy" ]; then
  trap 'rm -f "$policy"' EXIT
  printf '#!/bin/sh\nexit 101\n' >"$policy"
  chmod +x "$policy"
fi
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"

declare -A services=([slurmctld]=slurmctld [slurmd]=slurmd [munge]=munge [openssh-server]=ssh)
for package in "${missing[@]}"; do
  service=${services[$package]:-}
  [ -n "$service" ] || continue
  update-rc.d "$service" disable
  ! command -v systemctl >/dev/null || systemctl disable "$service"
done
