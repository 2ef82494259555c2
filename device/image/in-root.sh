#!/usr/bin/env bash
# Run a command inside an arm64 root folder: arm64.sh in-root.sh ROOT COMMAND...
# The mounts belong to arm64.sh's namespace and end with it.
set -euo pipefail
root=$1
shift

mount -t proc proc "$root/proc"
for folder in dev run tmp; do mount -t tmpfs tmpfs "$root/$folder"; done
for node in null zero full random urandom; do
    touch "$root/dev/$node"
    mount --bind /dev/$node "$root/dev/$node"
done
ln -s /proc/self/fd "$root/dev/fd"
mkdir -m 1777 "$root/dev/shm"

# The host's name lookup, for apt, without leaving it in the image.
for file in resolv.conf hosts; do
    target=/etc/$file
    [[ ! -L $root$target ]] || target=$(chroot "$root" realpath -m $target)
    [[ -e $root$target ]] || install -Dm644 /dev/null "$root$target"
    mount --bind -o ro /etc/$file "$root$target"
done

if [[ $(uname -m) != aarch64 ]]; then
    # LiteRT crashes on the build machine's /proc/cpuinfo, so describe the emulated Cortex-A72.
    for ((core = 0; core < $(getconf _NPROCESSORS_CONF); core++)); do
        printf '%s\t: %s\n' processor $core Features "fp asimd evtstrm crc32 cpuid" "CPU implementer" 0x41 \
            "CPU architecture" 8 "CPU variant" 0x0 "CPU part" 0xd08 "CPU revision" 3
        echo
    done >"$root/run/cpuinfo"
    mount --bind "$root/run/cpuinfo" "$root/proc/cpuinfo"
fi

exec chroot "$root" /usr/bin/env -i PATH=/usr/sbin:/usr/bin HOME=/tmp LC_ALL=C.UTF-8 QEMU_CPU="$QEMU_CPU" \
    ${http_proxy:+http_proxy="$http_proxy"} "$@"
