#!/usr/bin/env bash
# Build a stand-in for Raspberry Pi OS Lite from Debian Trixie arm64: base.sh FOLDER
# It writes base.img.xz, and the kernel and initial file system with which QEMU boots it.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
# shellcheck source=device/image/common.sh
source "$here/../common.sh"

cd "$1"
DISK_ID=a4c31105
BOOT_START=16384 BOOT_MIB=64 ROOT_MIB=900
ROOT_START=$((BOOT_START + BOOT_MIB * 2048))

bootstrap() {
    local folder=$1
    shift
    [[ ! -d $folder ]] || return 0
    rm -rf --one-file-system "$folder.part"
    "$here/../arm64.sh" mmdebstrap --mode=root --architectures=arm64 --skip=check/qemu "$@" trixie "$folder.part"
    mv "$folder.part" "$folder"
}

step "Building a Debian Trixie arm64 base"
# SSH and Avahi are there, and enabled, so that the check for open ports has something to find.
bootstrap debian --variant=apt --aptopt='Acquire::Languages "none"' \
    --dpkgopt=path-exclude=/usr/share/{doc,man,locale}/'*' \
    --include=systemd-sysv,udev,kmod,dbus,e2fsprogs,dosfstools,iproute2,python3,ca-certificates,login \
    --include=openssh-server,avahi-daemon
# Unpacked only: configuring a kernel under emulation takes minutes.
bootstrap kernel --variant=extract --include=linux-image-arm64,busybox-static

rm -rf root initrd base.img
cp -a debian root
version=$(basename kernel/usr/lib/modules/*)
cp "kernel/boot/vmlinuz-$version" vmlinuz
mkdir -p root/usr/lib/modules root/boot/firmware
cp -a "kernel/usr/lib/modules/$version" root/usr/lib/modules/
depmod --basedir root "$version"

# A Pi has these drivers built in.
install -D kernel/usr/bin/busybox initrd/bin/busybox
mkdir initrd/modules
count=10
while read -r module; do
    xz --decompress --stdout "$module" >"initrd/modules/$count.ko"
    count=$((count + 1))
done < <(modprobe --dirname "$PWD/root" --set-version "$version" --show-depends --all \
    virtio_pci virtio_blk crc32c_generic ext4 i6300esb | awk '$1 == "insmod" && !seen[$2]++ { print $2 }')

# What the image build has to deal with in the stock image, and a password for it to remove.
useradd --prefix "$PWD/root" --no-create-home --password "$(openssl passwd -6 "$(openssl rand -hex 16)")" pi
echo uninitialized >root/etc/machine-id
cat >root/etc/fstab <<END
proc /proc proc defaults 0 0
PARTUUID=$DISK_ID-01 /boot/firmware vfat defaults 0 2
PARTUUID=$DISK_ID-02 / ext4 defaults,noatime 0 1
END
echo "console=serial0,115200 console=tty1 root=PARTUUID=$DISK_ID-02 rootfstype=ext4 fsck.repair=yes rootwait resize" \
    >cmdline.txt
printf '%s\n' camera_auto_detect=1 arm_64bit=1 '[cm4]' otg_mode=1 '[all]' >config.txt

truncate -s $((ROOT_START * 512 + ROOT_MIB * 1048576)) base.img
sfdisk --quiet base.img <<END
label-id: 0x$DISK_ID
$BOOT_START,$((BOOT_MIB * 2048)),c
$ROOT_START,,83
END
mformat -i "$(boot_partition base.img)" -F -T $((BOOT_MIB * 2048)) -v bootfs
mcopy -i "$(boot_partition base.img)" cmdline.txt config.txt ::
mke2fs -q -F -t ext4 -L rootfs -d root -E "nodiscard,offset=$((ROOT_START * 512))" base.img ${ROOT_MIB}M
xz -0 --force base.img
rm -rf root cmdline.txt config.txt
