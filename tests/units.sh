#!/usr/bin/env bash
# Tries the installer and both units under a real systemd, in a throwaway root with its own disk
# and only loopback. Needs root, loop devices and cgroup2, so CI does not run it.
# usage: tests/units.sh BUNDLE ROOT [CHECK...]
#   BUNDLE  an unpacked bundle from deploy/bundle.sh
#   ROOT    from `debootstrap --variant=minbase --include=systemd,python3,python3-venv`; only read
set -euo pipefail

CHECKS=(installs sandbox read_only_disk full_disk no_state_folder copied_back_by_root
    python_under_home goes_back hang_at_start long_start memory_cap)
STATE=/var/lib/auvspde
PYTHON_THERE=/opt/auvspde/bin/python

# The checks. They run inside, and each finds the service running and leaves it so.

property() { systemctl show --property "$1" --value "${2:-auvspde}"; }

# status EXPRESSION: prints it, with the daemon's status as `s`.
status() {
    $PYTHON_THERE -c "from auvspde_service.client import Client
s = Client('tcp://127.0.0.1:5555', timeout=30).status()
print($1)"
}

observe() {
    $PYTHON_THERE -c "from auvspde_service.client import Client
client = Client('tcp://127.0.0.1:5555', timeout=30)
client.observe([{'cell': [3, 3], 'step': 0, 'value': 28.0}])"
}

eventually() {
    for _ in {1..240}; do
        ! "$@" || return 0
        sleep 0.25
    done
    return 1
}

override() {
    mkdir -p /run/systemd/system/auvspde.service.d
    printf '%s\n' '[Service]' "$@" >/run/systemd/system/auvspde.service.d/check.conf
    systemctl daemon-reload
}

bridge_has_run() { [[ -e /run/bridge/ran ]]; }

both_start_without_a_disk() {
    rm -f /run/bridge/ran
    systemctl start auvspde auvspde-bridge
    eventually bridge_has_run
    [[ $(status "s['health']['durable']") == False ]]
    systemctl stop auvspde auvspde-bridge
}

# Puts the disk and the service right again.
recover() {
    systemctl stop auvspde auvspde-bridge
    mount -o remount,rw /
    rm -rf /filler /run/systemd/system/auvspde.service.d
    [[ ! -d $STATE.away ]] || { rm -rf $STATE && mv $STATE.away $STATE; }
    systemctl daemon-reload
    systemctl start auvspde
}

check_installs() {
    /bundle/install.sh --prefix /opt/maker
    /opt/maker/bin/auvspde prepare /bundle/fjord.toml -o /site.emu
    /bundle/install.sh /site.emu
    observe
    [[ $(status "s['accepted'], s['health']['durable']") == "1 True" ]]
    # The bridge's sandbox is the real one. Its program is a stand-in that asks for the status.
    mkdir -p /run/systemd/system/auvspde-bridge.service.d
    printf '%s\n' '[Service]' RuntimeDirectory=bridge RuntimeDirectoryPreserve=yes ExecStart= \
        "ExecStart=/bin/sh -c '/opt/auvspde/bin/auvspde status && : >/run/bridge/ran && sleep 1d'" \
        >/run/systemd/system/auvspde-bridge.service.d/check.conf
    systemctl daemon-reload
}

check_sandbox() {
    local seen
    touch /tmp/others /var/tmp/others /home/others
    seen=/proc/$(property MainPID)/root
    [[ ! -e $seen/tmp/others && ! -e $seen/var/tmp/others && ! -e $seen/home/others ]]
    [[ $(touch "$seen/etc/new" 2>&1) == *Read-only* ]]
    touch "$seen$STATE/new" "$seen/run/auvspde/new"
}

check_read_only_disk() {
    systemctl stop auvspde
    mount -o remount,ro /
    both_start_without_a_disk
    recover
    [[ $(status "s['accepted'], s['health']['durable']") == "1 True" ]]
}

fill_disk() {
    local bytes
    bytes=$(df --output=avail -B1 / | tail -1)
    mkdir /filler
    fallocate -l $((bytes - 2 ** 22)) /filler/most
    cat /dev/zero >/filler/rest || true
    sync
    while mkdir "/filler/$((bytes++))"; do :; done
}

check_full_disk() {
    systemctl stop auvspde
    mv $STATE $STATE.away
    install -d -o auvspde $STATE
    fill_disk
    both_start_without_a_disk
    recover
}

check_no_state_folder() {
    systemctl stop auvspde
    mv $STATE $STATE.away
    mount -o remount,ro /
    both_start_without_a_disk
    recover
}

check_copied_back_by_root() {
    systemctl stop auvspde
    chown -R root:root $STATE/mission
    systemctl start auvspde
    [[ $(status "s['accepted'], s['health']['durable']") == "1 True" ]]
}

# refuses_python FOLDER EMULATOR WORDS: installs with a Python there, and all must stay as it was.
refuses_python() {
    local before
    before=$(readlink /opt/auvspde && ls /opt && sha256sum /etc/auvspde/site.emu)
    mkdir -p "$1/bin" "$1/lib"
    cp -L /usr/bin/python3 "$1/bin"
    ln -s /usr/lib/python3.* "$1/lib"
    if PYTHON=$1/bin/python3 /bundle/install.sh "$2" 2>/run/said; then return 1; fi
    cat /run/said
    grep -q "$3" /run/said
    [[ $(readlink /opt/auvspde && ls /opt && sha256sum /etc/auvspde/site.emu) == "$before" ]]
    [[ $(status "s['accepted'], s['health']['durable']") == "1 True" ]]
    systemctl is-enabled auvspde
}

check_python_under_home() {
    local daemon
    daemon=$(property MainPID)
    refuses_python /home/pilot/python /site.emu "sandbox hides"
    [[ $(property MainPID) == "$daemon" ]]
}

check_goes_back() {
    $PYTHON_THERE -c "import auvspde, dataclasses
other = dataclasses.replace(auvspde.load_emulator('/site.emu'), nugget=0.123)
auvspde.save_emulator(other, '/other.emu')"
    install -d -m 700 /srv/private
    refuses_python /srv/private/python /other.emu "went back"
}

has_timed_out() { journalctl --unit auvspde | grep "start operation timed out"; }

check_hang_at_start() {
    [[ $(property TimeoutStartUSec) == 5min ]]
    systemctl stop auvspde
    # Settings that never come.
    mkfifo -m 644 /run/settings.toml
    override TimeoutStartSec=3 ExecStart= \
        "ExecStart=/opt/auvspde/bin/auvspde serve --config /run/settings.toml"
    systemctl start --no-block auvspde
    eventually has_timed_out
    recover
}

check_long_start() {
    # The real daemon, held up past the limit just after its first report of progress.
    cat >/run/slow.py <<'EOF'
import time
from auvspde_service.cli import main
from auvspde_service.daemon.systemd import Supervisor

report, pauses = Supervisor.note_progress, [10]
Supervisor.note_progress = lambda self: (report(self), pauses and time.sleep(pauses.pop()))
main()
EOF
    systemctl stop auvspde
    rm -f $STATE/mission/checkpoint
    override TimeoutStartSec=10 ExecStart= \
        "ExecStart=$PYTHON_THERE /run/slow.py serve --config /etc/auvspde/auvspde.toml"
    systemctl start auvspde
    (($(property ActiveEnterTimestampMonotonic) - $(property ExecMainStartTimestampMonotonic) > 10 ** 7))
    [[ $(status "s['accepted']") == 1 ]]
    recover
}

check_memory_cap() {
    local share
    grep -qw memory /sys/fs/cgroup/cgroup.controllers || exit 77
    share=$(status "s['health']['memory_share']")
    override MemoryMax=300M
    systemctl restart auvspde
    [[ $(status "s['health']['memory_share'] > 2 * $share") == True ]]
    recover
}

# The throwaway machine.

# Runs as the first process of new namespaces, and becomes systemd.
boot() {
    mount -o loop "$1/disk" "$1/root"
    cd "$1/root"
    mount -t proc proc proc
    # The kernel is the host's, so its settings are out of reach.
    mount --bind -o ro proc/sys proc/sys
    mount -t sysfs -o ro sysfs sys
    mount -t cgroup2 cgroup2 sys/fs/cgroup
    mount -t tmpfs -o mode=755 tmpfs run
    mount -t tmpfs -o mode=755 tmpfs dev
    cp -a /dev/{null,zero,full,random,urandom} dev
    cp -a "$2" bundle
    cp "$3" units.sh
    rm -rf var/log/journal
    pivot_root . mnt
    umount --lazy /mnt
    exec env -i container=other setpriv --bounding-set -sys_time,-sys_module,-sys_rawio,-syslog \
        /lib/systemd/systemd --unit=basic.target
}

inside() { nsenter --target "$init" --all env -i PATH=/usr/sbin:/usr/bin LANG=C.UTF-8 "$@"; }

has_booted() {
    init=$(pgrep --parent "$machine" --exact systemd) &&
        inside systemctl is-active --quiet basic.target 2>/dev/null
}

clean_up() {
    # With the first process of its namespace go all the others.
    pkill -KILL --parent "$machine" || true
    wait "$machine" || true
    find "$group" -depth -type d -delete
    rm -rf --one-file-system "$work"
}

main() {
    local bundle script check code failures=0
    bundle=$(realpath "$1") script=$(realpath "$0") work=$(mktemp -d)
    mkdir "$work/root"
    mkfs.ext4 -q -m 0 -O ^has_journal -d "$2" "$work/disk" 3G >/dev/null
    group=$(findmnt --noheadings --first-only --types cgroup2 --output TARGET)/auvspde-units-$$
    mkdir "$group"
    (
        echo $BASHPID >"$group/cgroup.procs"
        exec unshare --mount --pid --net --uts --ipc --cgroup --kill-child \
            "$script" --boot "$work" "$bundle" "$script"
    ) </dev/null &
    machine=$!
    trap clean_up EXIT
    eventually has_booted
    [[ $(inside ls /sys/class/net) == lo ]]
    inside systemctl --version | sed -n 1p

    (($# == 2)) || CHECKS=(installs "${@:3}")
    for check in "${CHECKS[@]}"; do
        inside timeout 300 bash -x /units.sh --run "check_$check" >"$work/log" 2>&1 && code=0 || code=$?
        case $code in
        0) echo "passed  $check" ;;
        77) echo "skipped $check" ;;
        *)
            echo "FAILED  $check"
            failures=$((failures + 1))
            tail -n 15 "$work/log"
            inside journalctl --unit 'auvspde*' --lines 15 --output cat --no-pager
            inside bash /units.sh --run recover || return
            ;;
        esac
    done
    ((failures == 0))
}

case ${1:-} in
--boot) boot "${@:2}" ;;
--run) "$2" ;;
*)
    (($# >= 2 && EUID == 0)) || { echo "usage, as root: tests/units.sh BUNDLE ROOT [CHECK...]" >&2 && exit 2; }
    main "$@"
    ;;
esac
