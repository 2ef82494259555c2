#!/usr/bin/env bash
# Run a command where arm64 programs can start, with private mounts and processes: arm64.sh COMMAND...
set -euo pipefail

binfmt=/proc/sys/fs/binfmt_misc
isolated=(unshare --mount --pid --fork --kill-child --mount-proc)
# The Pi 4's core. QEMU's default one emulates pointer authentication, which is several times slower.
export QEMU_CPU=cortex-a72

if [[ ${1:-} == --register ]]; then
    shift
    mount -t binfmt_misc binfmt_misc $binfmt || {
        echo "cannot register the arm64 emulator; use Linux 6.7 or newer, or start systemd-binfmt" >&2
        exit 2
    }
    cat /usr/lib/binfmt.d/qemu-aarch64.conf >$binfmt/register
    exec "$@"
fi

if [[ $(uname -m) == aarch64 ]] || grep -qs '^flags:.*F' $binfmt/qemu-aarch64; then
    exec "${isolated[@]}" "$@"
fi

# A user namespace has its own table of emulators, so the host's is left alone.
# Mapping every id to itself keeps the owners of files.
unshare --user sleep 600 &
holder=$!
while [[ /proc/$holder/ns/user -ef /proc/self/ns/user ]]; do sleep 0.05; done
echo "0 0 65536" >/proc/$holder/uid_map
echo "0 0 65536" >/proc/$holder/gid_map
exec {namespace}</proc/$holder/ns/user
kill $holder
exec nsenter --user=/proc/self/fd/$namespace "${isolated[@]}" "$0" --register "$@"
