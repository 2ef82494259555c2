#!/usr/bin/env bash
# Turn the stock 64-bit Raspberry Pi OS Lite (Trixie) into $BUILD/arcmin.img and its checksum.
#   [CAMERA=ov9281] [BUILD=build] build.sh BASE.img[.xz]
set -euo pipefail
here=$(dirname "$(realpath "$0")")
# shellcheck source=device/image/common.sh
source "$here/common.sh"

base=${1:-} camera=${CAMERA:-ov9281} python=${PYTHON:-python3}
[[ -n $base ]] || fail "no base image; run: make image BASE=raspios-lite.img.xz"
[[ -f $base ]] || fail "$base is not a file; download the 64-bit Raspberry Pi OS Lite and give its path"
check_camera "$camera"
become_root "$@"
# In a mount namespace of its own, nothing stays mounted however the build ends.
[[ -n ${ARCMIN_PRIVATE_MOUNTS:-} ]] || ARCMIN_PRIVATE_MOUNTS=1 exec unshare --mount "$0" "$@"

MIB=2048 # sectors
STATE_MIB=256
SPARE_MIB=768 # for picamera2, apt's downloads and compiled code
umask 022
build=$(realpath -m "${BUILD:-$here/../../build}")
mkdir -p "$build"
work=$(mktemp -d "$build/image.XXXXXX")
image=$work/arcmin.img root=$work/root

clean_up() {
    if mountpoint -q "$root"; then umount --recursive "$root"; fi
    rm -rf --one-file-system "$work"
    [[ -z ${SUDO_UID:-} ]] || chown "$SUDO_UID:" "$build"
}
trap clean_up EXIT

mount_root() {
    mkdir -p "$root"
    mount -o "loop,offset=$((root_start * 512)),sizelimit=$(($(partition "$image" 2 size) * 512))" "$image" "$root"
}

unpack_base() {
    step "Unpacking $base"
    if [[ $base == *.xz ]]; then
        xz --decompress --stdout "$base" >"$image" 2>/dev/null ||
            fail "cannot unpack $base; it is damaged (download it again) or $build is full"
    else
        cp --sparse=always "$base" "$image"
    fi
    local cure="give the stock 64-bit Raspberry Pi OS Lite (Trixie)"
    [[ $(partition "$image" 1 type) == c && $(partition "$image" 2 type) == 83 &&
        -z $(partition "$image" 3 type) ]] || fail "$base is not one boot and one root partition; $cure"
    root_start=$(partition "$image" 2 start)
    (($(stat -c %s "$image") >= (root_start + $(partition "$image" 2 size)) * 512)) ||
        fail "$base is cut short; download it again"
    mount_root
    grep -qsx VERSION_CODENAME=trixie "$root/usr/lib/os-release" || fail "$base is not Trixie; $cure"
    [[ -d $root/usr/lib/aarch64-linux-gnu ]] || fail "$base is not 64-bit; $cure"
    umount "$root"
}

# Unpacking a gigabyte of wheels takes seconds here and many minutes under emulation.
fetch_packages() {
    step "Fetching the Python packages for arm64"
    local glibc platforms=(--platform manylinux2014_aarch64)
    for glibc in {17..41}; do platforms+=(--platform "manylinux_2_${glibc}_aarch64"); done
    mkdir "$work/source"
    cp -r "$here" "$work/source/image"
    "$python" -m pip wheel --quiet --no-deps --wheel-dir "$work/source" "$here/../.."
    wheel=$(basename "$work"/source/arcmin-*.whl)
    "$python" -m pip install --quiet --root-user-action=ignore --no-compile --no-warn-conflicts \
        --only-binary=:all: --python-version 3.13 "${platforms[@]}" --target "$work/packages" \
        "$work/source/${wheel}[board,basler]"
    # provision.sh installs arcmin itself, and its pip confirms the dependencies on the real platform.
    rm -r "$work"/packages/{arcmin*,bin}
}

grow_root() {
    local extra=$((($(du -sm "$work/packages" | cut -f1) + SPARE_MIB) * MIB))
    # SD cards erase in blocks of 4 MiB.
    state_start=$(((root_start + $(partition "$image" 2 size) + extra) / (4 * MIB) * (4 * MIB)))
    truncate -s $(((state_start + STATE_MIB * MIB) * 512)) "$image"
    echo ",$((state_start - root_start))" | sfdisk --quiet -N 2 "$image"
    echo "$state_start,$((STATE_MIB * MIB)),83" | sfdisk --quiet --append "$image"
    loop=$(losetup --find --show --offset $((root_start * 512)) \
        --sizelimit $(((state_start - root_start) * 512)) "$image")
    local status=0
    { e2fsck -fp "$loop" || (($? == 1)); } >/dev/null && resize2fs "$loop" &>/dev/null || status=$?
    losetup --detach "$loop"
    ((status == 0)) || fail "cannot grow the root file system of $base; use e2fsprogs 1.47 or newer"
}

provision() {
    local boot
    boot=$(boot_partition "$image")
    mount_root
    mount -t tmpfs tmpfs "$root/boot/firmware"
    mcopy -i "$boot" ::config.txt ::cmdline.txt "$root/boot/firmware"
    mount --bind "$work/source" "$root/mnt"
    mkdir -p "$root/opt/arcmin/venv/lib/python3.13"
    mv "$work/packages" "$root/opt/arcmin/venv/lib/python3.13/site-packages"

    "$here/arm64.sh" "$here/in-root.sh" "$root" PIP_NO_INDEX=1 \
        /mnt/image/provision.sh --camera "$camera" --package "/mnt/$wheel"
    "$here/lock-down.sh" "$root" "$(sfdisk --disk-id "$image" | cut -c3-)-03"
    rm -rf "$root"/var/cache/apt/{archives/*.deb,*.bin} "$root"/var/lib/apt/lists/*

    mcopy -o -i "$boot" "$root"/boot/firmware/* ::
    local owner
    owner=$(grep ^arcmin: "$root/etc/passwd" | cut -d: -f3,4)
    umount --recursive "$root"
    mke2fs -q -t ext4 -L arcmin-state -b 4096 -E "root_owner=$owner" "$work/state.img" ${STATE_MIB}M >/dev/null
    dd if="$work/state.img" of="$image" bs=1M seek=$((state_start / MIB)) conv=notrunc,sparse status=none
}

publish() {
    step "Writing the checksum"
    (cd "$work" && openssl sha256 -r arcmin.img >arcmin.img.sha256) # several times quicker than sha256sum
    [[ -z ${SUDO_UID:-} ]] || chown "$SUDO_UID:" "$image" "$image.sha256"
    mv "$image" "$image.sha256" "$build"
    step "Done. Next: arcmin flash $build/arcmin.img /dev/YOUR_CARD"
}

tools=(e2fsprogs fdisk mtools openssl xz-utils)
[[ $(uname -m) == aarch64 ]] || tools+=(qemu-user-static)
need_packages "${tools[@]}"
unpack_base
fetch_packages
grow_root
provision
publish
