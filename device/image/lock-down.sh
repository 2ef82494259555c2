#!/usr/bin/env bash
# Make a provisioned image an appliance: read-only, no login, no network. Only build.sh runs this.
#   lock-down.sh ROOT STATE_PARTUUID
set -euo pipefail
here=$(dirname "$(realpath "$0")")
# shellcheck source=device/image/common.sh
source "$here/common.sh"

root=$(realpath "$1") state=$2
[[ $root != / ]] || fail "this would lock you out of the running system; it is for images only"
units=$root/etc/systemd/system

# Booting into a target of our own starts only what it lists, whatever the stock image has enabled.
install -m644 "$here"/files/{arcmin.target,arcmin-console.service} "$units"
ln -sf /etc/systemd/system/arcmin.target "$units/default.target"
# These are started earlier than any default target, or by hardware appearing.
for unit in {ssh,avahi-daemon,systemd-networkd}.{service,socket} {timers,swap}.target \
    {bluetooth,systemd-resolved,systemd-timesyncd}.service; do
    ln -sf /dev/null "$units/$unit"
done
mkdir -p "$root"/etc/{cloud,systemd/system-generators}
ln -sf /dev/null "$root/etc/systemd/system-generators/systemd-ssh-generator"
touch "$root/etc/cloud/cloud-init.disabled"

sed -Ei 's/^([^:]+):[^:]*:/\1:!:/' "$root/etc/shadow"
rm -f "$root"/etc/shadow- "$root"/etc/ssh/ssh_host_*
echo arcmin >"$root/etc/hostname"
# Empty means a new id at each boot. The stock "uninitialized" would repeat the first boot's set-up for ever.
: >"$root/etc/machine-id"

# Only the state partition is ever written, so pulling the plug cannot damage the system.
awk '$2 == "/" { $4 = "ro,noatime" } $2 == "/boot/firmware" { $4 = "ro,nofail"; $6 = 0 } 1' \
    "$root/etc/fstab" >"$root/etc/fstab.new"
mv "$root/etc/fstab.new" "$root/etc/fstab"
mkdir -p "$root/var/lib/arcmin"
cat >>"$root/etc/fstab" <<END
PARTUUID=$state /var/lib/arcmin ext4 noatime,nodev,nosuid,noexec,nofail 0 2
tmpfs /tmp tmpfs nodev,nosuid,mode=1777 0 0
tmpfs /var/tmp tmpfs nodev,nosuid,mode=1777 0 0
tmpfs /var/log tmpfs nodev,nosuid,mode=755,size=32M 0 0
tmpfs /var/lib/systemd tmpfs nodev,nosuid,mode=755,size=8M 0 0
END

# The first boot must not grow the root partition over the state partition.
read -ra words < <(tr -d '\r' <"$root/boot/firmware/cmdline.txt" && echo)
kept=()
for word in "${words[@]}"; do
    [[ $word =~ ^(resize|rw|ro|init=.*|fsck.repair=.*)$ ]] || kept+=("$word")
done
echo "${kept[*]} ro fsck.repair=yes" >"$root/boot/firmware/cmdline.txt"
