#!/bin/busybox sh
# shellcheck shell=dash
# The test's initial file system: mounts the root that cmdline.txt names, and leaves the checks in /run,
# so that the image boots as it was flashed.
set -e
/bin/busybox --install -s /bin
mkdir -p /dev /proc /root /run
mount -t devtmpfs devtmpfs /dev
mount -t proc proc /proc
for module in /modules/*.ko; do insmod "$module"; done

# A PARTUUID is the disk's id and the partition's number.
disk=$(od -An -tx4 -j440 -N4 /dev/vda | tr -d ' ')
number=$(sed -n "s/.*root=PARTUUID=$disk-0\([0-9]\).*/\1/p" /proc/cmdline)
mount -t ext4 -o ro "/dev/vda$number" /root

mount -t tmpfs -o mode=755 tmpfs /root/run
cp -r /to-run/* /root/run
mount --move /dev /root/dev
umount /proc
exec switch_root /root /sbin/init
