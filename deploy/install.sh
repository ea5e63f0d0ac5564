#!/usr/bin/env bash
# Installs this bundle with no network or compiler, and replays a simulated mission to check it.
# usage: install.sh EMULATOR       as root: the program, its user, settings and service
#        install.sh --prefix DIR   only the program, in DIR
set -euo pipefail
bundle=$(cd "$(dirname "$0")" && pwd)
python=${PYTHON:-python3}
mission=/var/lib/auvspde/mission
replaced=(/opt/auvspde /etc/auvspde/site.emu /etc/systemd/system/auvspde{,-bridge}.service)
release='' set_aside='' is_switching='' has_new_emulator='' was_enabled='' was_running=''

fail() {
    echo "install.sh: $1" >&2
    exit 1
}

install_program() {
    local here trial
    here=$("$python" -c 'import platform, sys; print(platform.machine(), "Python %d.%d" % sys.version_info[:2])')
    [[ $here == "$(<"$bundle/platform")" ]] || fail "the bundle is for $(<"$bundle/platform"), not $here"
    (cd "$bundle" && sha256sum --check --quiet SHA256SUMS >&2) || fail "the bundle is damaged: copy it again"

    # Debian's Python may lack ensurepip, so pip runs from its own wheel.
    "$python" -m venv --without-pip "$1"
    "$1/bin/python" "$(echo "$bundle"/wheels/pip-*.whl)/pip" --isolated install --quiet \
        --no-index --find-links "$bundle/wheels" --force-reinstall "$(<"$bundle/requirement")"

    trial=$(mktemp -d)
    "$1/bin/auvspde" prepare "$bundle/fjord.toml" -o "$trial/fjord.emu" >/dev/null
    "$1/bin/auvspde" replay "$bundle/short.csv" --emulator "$trial/fjord.emu"
    rm -r "$trial"
}

has_systemd() {
    [[ -d /run/systemd/system ]]
}

# Runs on any exit before the new service is up. Every step is tried, whatever became of the last.
go_back() {
    set +e
    if [[ $is_switching ]]; then
        ! has_systemd || systemctl stop auvspde.service
        [[ $was_enabled ]] || systemctl disable --quiet auvspde.service
        if [[ $has_new_emulator ]]; then
            # The new daemon may have begun a mission, which the old one would refuse.
            [[ ! -d $mission ]] || mv -T "$mission" "$(mktemp -d "$mission-abandoned-XXXXXX")"
            [[ ! $set_aside ]] || mv -T "$set_aside" "$mission"
        fi
        for path in "${replaced[@]}"; do
            rm -f "$path"
            [[ ! -e $release/before$path && ! -L $release/before$path ]] ||
                mv -T "$release/before$path" "$path"
        done
        sync
        ! has_systemd || systemctl daemon-reload
        if [[ $was_running ]] && ! systemctl start auvspde.service; then
            echo "install.sh: the earlier install is back, but does not start either" >&2
        else
            echo "install.sh: went back to what was there before" >&2
        fi
    fi
    rm -rf "$release"
    exit 1
}

comes_up() {
    local first
    systemctl start auvspde.service || return
    first=$(systemctl show --property MainPID --value auvspde.service)
    sleep 3
    [[ $first != 0 && $(systemctl show --property MainPID --value auvspde.service) == "$first" ]]
}

install_service() {
    local interpreter path
    mkdir -p /opt /etc/auvspde
    # Each install has its own folder, so one that fails leaves the last one whole.
    release=$(mktemp -d /opt/auvspde-XXXXXX)
    trap go_back EXIT
    chmod 755 "$release"
    install_program "$release"
    "$release/bin/auvspde" inspect "$1" >/dev/null
    interpreter=$(readlink -f "$release/bin/python")
    case $interpreter in
    /home/* | /root/* | /run/user/* | /tmp/* | /var/tmp/*)
        fail "the service's sandbox hides $interpreter: set PYTHON to one under /usr or /opt"
        ;;
    esac

    id auvspde >/dev/null 2>&1 ||
        useradd --system --user-group --no-create-home --shell /usr/sbin/nologin auvspde
    install -d -o auvspde -g auvspde "${mission%/*}"
    mkdir "$release/before"
    for path in "${replaced[@]}"; do
        [[ ! -e $path && ! -L $path ]] || cp -a --parents "$path" "$release/before"
    done
    ! systemctl is-enabled --quiet auvspde.service 2>/dev/null || was_enabled=yes
    if has_systemd && [[ $(systemctl is-active auvspde.service) == activ* ]]; then
        was_running=yes
    fi

    is_switching=yes
    [[ ! $was_running ]] || systemctl stop auvspde.service
    if ! cmp -s "$1" /etc/auvspde/site.emu; then
        # The daemon refuses another emulator's mission, so that is set aside, with its emulator.
        if [[ -d $mission ]]; then
            [[ ! -e /etc/auvspde/site.emu ]] || cp /etc/auvspde/site.emu "$mission"
            set_aside=$(mktemp -d "$mission-XXXXXX")
            mv -T "$mission" "$set_aside"
        fi
        has_new_emulator=yes
        install -m 644 "$1" /etc/auvspde/site.emu
    fi
    [[ -e /etc/auvspde/auvspde.toml ]] || install -m 644 "$bundle/auvspde.toml" /etc/auvspde
    install -m 644 "$bundle"/*.service /etc/systemd/system
    ln -sfn "$release" /opt/auvspde
    systemctl enable auvspde.service
    sync
    if has_systemd; then
        systemctl daemon-reload
        if ! comes_up; then
            journalctl --unit auvspde.service --lines 10 --no-pager --output cat >&2 || true
            fail "the new service did not come up"
        fi
    else
        echo "systemd is not running here: the service starts at the next boot." >&2
    fi
    trap - EXIT
    rm -r "$release/before"
    # Only now, so that the old bridge can hand over what it buffered meanwhile.
    ! has_systemd || systemctl try-restart auvspde-bridge.service
}

umask 022
if [[ $# == 2 && $1 == --prefix ]]; then
    install_program "$2"
elif [[ $# == 1 && -f $1 ]]; then
    ((EUID == 0)) || fail "installing the service needs root"
    install_service "$1"
else
    fail "give an emulator file, or --prefix DIR"
fi
